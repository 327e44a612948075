"""The protein language model ESM-2, with a small head of our own, predicts a query's profiles. See docs/esm.md."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from kinseek.plugin import Hmm, Option, PredictedTrack, Preset, ProfileModel, Segments, Track

if TYPE_CHECKING:
    from kinseek_alphabets.esm.predictor import Predictor


class EsmModel(ProfileModel):
    """Predict a protein's profile, its gap costs and its 3Di states with the language model ESM-2."""

    name = "esm"
    gives = ("aa", "3di")
    batch_residues = 512
    options = (
        Option(
            "esm_size",
            str,
            "35m",
            "The size of ESM-2. A larger one is slower, and finds more.",
            choices=("8m", "35m", "150m"),
        ),
        Option("esm_folder", str, None, "A folder with ESM-2's model.safetensors, to use in place of the hub."),
        Option(
            "esm_device", str, "auto", "Where ESM-2 runs. auto takes a GPU if it can.", choices=("auto", "cpu", "cuda")
        ),
        Option("esm_head", str, None, "A file of weights to use in place of the shipped head."),
    )
    esm_size: str
    esm_folder: str | None
    esm_device: str
    esm_head: str | None

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        self._predictor()  # A missing extra or model is reported before the work starts.

    def predict(self, queries: Segments, track: Track) -> dict[str, Hmm | PredictedTrack]:
        return self._predictor().predict(track.decode(queries.codes[0]), queries.offsets)

    def _predictor(self) -> "Predictor":
        """Return the loaded model. It is kept apart from the instance, which may be sent to other machines."""
        from kinseek_alphabets.esm.predictor import load_predictor

        return load_predictor(self.esm_size, self.esm_folder, self.esm_device, self.esm_head)


class EsmPreset(Preset):
    """For still more distant relatives, and for structures from a sequence; needs the extra esm."""

    name = "esm"
    values: ClassVar[Mapping[str, Any]] = {"prefilter": "gapless", "profile_model": "esm"}
    defaults: ClassVar[Mapping[str, Any]] = {"max_seqs": 1000}
