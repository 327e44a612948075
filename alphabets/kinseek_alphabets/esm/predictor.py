"""A `Predictor` joins ESM-2 and a head. The joined model is built once, and kept in kinseek's cache."""

import functools
import threading
from itertools import pairwise
from pathlib import Path

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import Hmm, PredictedTrack, cached, import_optional
from kinseek_alphabets.esm.checkpoints import CHECKPOINTS, EXTRA, checked_file, load_weights
from kinseek_alphabets.esm.encoder import TOKENS, Encoder
from kinseek_alphabets.esm.graph import Graph
from kinseek_alphabets.esm.head import Head
from kinseek_alphabets.esm.runtime import Network

_FOLDER = Path(__file__).parent
_loading = threading.Lock()


def shipped_head(size: str) -> Path:
    return _FOLDER / "heads" / f"{size}.npz"


class Predictor:
    def __init__(self, size: str, folder: str | None, device: str, head_path: str | None) -> None:
        import_optional("onnxruntime", EXTRA)  # Its absence is better told before a download.
        self._checkpoint, self._folder = CHECKPOINTS[size], folder
        if folder:  # A wrong folder must not go unnoticed for as long as the cache has the model.
            checked_file(self._checkpoint, folder)
        self._head = Head.read(head_path or shipped_head(size))
        if self._head.size != size:
            raise OptionError(f"{head_path}: is a head for --esm-size {self._head.size}")
        self._network = Network(self._serialized, device)

    def predict(self, letters: Array, offsets: Array) -> dict[str, Hmm | PredictedTrack]:
        rows = [self._network(letters[start:stop]) for start, stop in pairwise(offsets)]
        residues, states = self._head.decoded(np.concatenate(rows), letters)
        return {"aa": residues, "3di": states}

    def _serialized(self, in_bytes: bool) -> bytes:
        def build() -> bytes:
            graph = Graph()
            encoder = Encoder(graph, load_weights(self._checkpoint, self._folder), in_bytes)
            outputs = self._head.outputs(graph, encoder.features(self._head.layers.tolist()))
            return graph.serialized({TOKENS: np.int64}, outputs)

        sources = [path.read_bytes() for path in sorted(_FOLDER.glob("*.py"))]
        head = [values.tobytes() for values in self._head.arrays()]
        identity = b"".join([repr((self._checkpoint, in_bytes)).encode(), *sources, *head])
        return cached(f"esm-{self._head.size}", identity, build)


_loaded = functools.lru_cache(maxsize=2)(Predictor)


def load_predictor(size: str, folder: str | None, device: str, head_path: str | None) -> Predictor:
    with _loading:
        return _loaded(size, folder, device, head_path)
