"""A profile model may predict tracks that records lack, such as the 3Di states of sequences."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from kinseek.base.errors import InputError, OptionError
from kinseek.base.progress import progress_bar
from kinseek.config.choosing import alphabet_read_by, choose_alphabet, choose_profile_model
from kinseek.config.settings import SearchSettings
from kinseek.io.inputs import Input
from kinseek.jit import Array
from kinseek.plugin import Alphabet, ProfileModel, Records, Texts, Track, Workers
from kinseek.plugin.fields import describe_fields, score_fields_among
from kinseek.profiles import prediction
from kinseek.store.encoded_records import BATCH_RESIDUES, EncodedRecords

PREDICTED_BY = "tracks predicted by"


class RecordStream(NamedTuple):
    fields: Sequence[str]
    batches: Iterator[Records]
    origin: Mapping[str, str]
    """This names the model, if one has predicted tracks."""


@dataclass(frozen=True, eq=False)
class TrackPredictor:
    model: ProfileModel
    model_alphabet: Alphabet
    """This has only the track that the model reads. It translates DNA."""
    workers: Workers

    def reads(self, fields: Collection[str]) -> bool:
        """Return whether the model applies to records with these fields. It does not to profiles."""
        return self.model_alphabet.accepts(fields) and not score_fields_among(fields)

    def encode(self, records: Records, alphabet: Alphabet, mask: bool) -> tuple[EncodedRecords, dict[str, Array]]:
        """Encode queries, with predicted letters for the tracks that they lack. Also return all predicted fields."""
        read, fields = self._predicted(records, alphabet.tracks)
        letters = {track.name: fields[track.name] for track in alphabet.tracks}
        segments = read.segments(self.model_alphabet.tracks)
        if not segments.origins:
            whole = replace(records, fields={**letters, **records.fields})
            return EncodedRecords.encode(whole, alphabet, self.workers, as_queries=True, mask=mask), fields
        orfs = Records(Texts.of([""] * len(segments)), segments.offsets, letters)
        encoded = EncodedRecords.encode(orfs, alphabet, self.workers, as_queries=True, mask=mask)
        codes = {f"tracks/{name}": encoded.arrays[f"tracks/{name}"] for name in letters}
        manifest = {**read.manifest, "tracks": {**read.manifest["tracks"], **encoded.manifest["tracks"]}}
        return replace(read, arrays={**read.arrays, **codes}, manifest=manifest), fields

    def fields(self, records: Records, tracks: Sequence[Track]) -> dict[str, Array]:
        """Return the fields of a stored profile of these tracks, for records that the model reads as they are."""
        return self._predicted(records, tracks)[1]

    def _predicted(self, records: Records, tracks: Sequence[Track]) -> tuple[EncodedRecords, dict[str, Array]]:
        read = EncodedRecords.encode(records, self.model_alphabet, self.workers, as_queries=True, mask=False)
        (read_track,) = self.model_alphabet.tracks
        segments = read.segments([read_track])
        return read, prediction.predicted_fields(self.model, segments, read_track, tracks, self.workers)


def with_predicted_tracks(source: Input, settings: SearchSettings, workers: Workers) -> RecordStream:
    """Return the records, with the letters of the tracks that the chosen profile model predicts, if there is one."""
    if settings.profile_model is None and settings.preset is None:
        return RecordStream(source.fields, source.batches(BATCH_RESIDUES), {})
    model = choose_profile_model(settings)
    if not (model and model.other_tracks()):
        flag = "--profile-model" if "profile_model" in settings.given else "--preset"
        raise OptionError(f"{flag} applies to a database only if it predicts a track, as esm does")
    added = model.other_tracks()
    if held := [name for name in added if name in source.fields]:
        raise InputError(f"{source.name}: has the track {held[0]} already, which {model.name} would predict")
    batches = (
        replace(records, fields=dict(sorted({**{name: predicted[name] for name in added}, **records.fields}.items())))
        for records, predicted in _with_predictions(source, model, settings, workers)
    )
    return RecordStream(sorted([*source.fields, *added]), batches, {PREDICTED_BY: model.name})


def predicted_profiles(
    source: Input, model: ProfileModel, settings: SearchSettings, workers: Workers
) -> Iterator[Records]:
    """Yield the profile of each record, of all the tracks that the model gives."""
    for records, predicted in _with_predictions(source, model, settings, workers):
        yield Records(records.headers, records.offsets, predicted)


def _with_predictions(
    source: Input, model: ProfileModel, settings: SearchSettings, workers: Workers
) -> Iterator[tuple[Records, dict[str, Array]]]:
    if model.track not in source.fields or score_fields_among(source.fields):
        advice = "; for the proteins of an annotated genome, set --cds 1" * ("nt" in source.fields)
        held, needed = describe_fields(source.fields), describe_fields([model.track])
        raise InputError(f"{source.name}: holds {held}, but the profile model {model.name} reads {needed}{advice}")
    tracks = choose_alphabet(settings, {source.name: {model.track, *model.gives}}).tracks
    predictor = TrackPredictor(model, alphabet_read_by(model, settings), workers)
    batches = source.batches(prediction.residues_per_batch(model) or BATCH_RESIDUES)
    with progress_bar("predicting", " residues", source.expected_residues) as advance:
        for records, fields in workers.stream(lambda records: (records, predictor.fields(records, tracks)), batches):
            advance(records.residue_count)
            yield records, fields
