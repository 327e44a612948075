"""A Foldseek database also has each chain's coordinates, the name of its file, and perhaps its residues' numbers."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.mmseqs import layout
from kinseek.plugin import Records, Texts, offsets_of
from kinseek_alphabets.readers.mmseqs.entries import Entries
from kinseek_alphabets.readers.mmseqs.tables import KeyedTable
from kinseek_alphabets.structure import coordinates

_MODEL = re.compile(r"_MODEL_(\d+)(?=_|$)")


class ChainReader:
    def __init__(self, path: str, wanted: KeyedTable) -> None:
        """`wanted` has the keys that will be asked for."""
        self._atoms, self._numbers = Entries(f"{path}_ca", path, wanted), None
        if layout.has_index(f"{path}_id"):
            self._numbers = Entries(f"{path}_id", path, wanted)
        names = [f"{path}.lookup", f"{path}.source"]
        has_names = all(Path(name).is_file() and Path(name).stat().st_size for name in names)
        self._tables = [KeyedTable(name, path) for name in names if has_names]

    def completed(self, records: Records, keys: Array) -> Records:
        """Return the records, which have these keys, as a reader of structure files would give them."""
        lengths = np.diff(records.offsets)
        filled = np.flatnonzero(lengths)
        trace, frames = np.zeros((0, 3), np.uint16), np.zeros((len(keys), 4))
        if len(filled):
            offsets = offsets_of(lengths[filled])
            trace, frames[filled] = coordinates.pack(self._points(keys[filled], offsets), offsets)
        numbers = np.arange(1, records.residue_count + 1) - np.repeat(records.offsets[:-1], lengths)
        if self._numbers and len(filled):
            numbers = self._numbers.read(self._numbers.find(keys[filled]), 4 * lengths[filled]).data.view("<i4")
        fields = {**records.fields, coordinates.FIELD: trace, "numbering": (numbers << 8 | ord(" ")).astype(np.int32)}
        return replace(records, fields=fields, labels=self._labels(records, keys), numbers={coordinates.FRAME: frames})

    def _points(self, keys: Array, offsets: Array) -> Array:
        places, lengths = self._atoms.find(keys), np.diff(offsets)
        are_floats = (places.sizes > 12 * lengths) & (places.sizes != 6 * lengths + 8)
        stored = self._atoms.read(places, np.where(are_floats, 12 * lengths, 6 * lengths + 6))
        points = np.empty((offsets[-1], 3))
        add_up_steps(stored.data.view("<i2"), stored.offsets // 2, offsets, points)
        for chain in np.flatnonzero(are_floats).tolist():
            floats = stored.data[stored.offsets[chain] : stored.offsets[chain + 1]].view("<f4")
            if not np.isfinite(floats).all():
                raise self._atoms.damaged(keys[chain])
            points[offsets[chain] : offsets[chain + 1]] = floats.reshape(3, -1).T
        return points

    def _labels(self, records: Records, keys: Array) -> dict[str, Texts]:
        names, sources = records.headers.first_words(), [""] * len(keys)
        if self._tables:
            lookup, source = self._tables
            sources = source.texts(source.find(lookup.numbers(lookup.find(keys), 2)), 1)
            lookup.release()
            source.release()
        columns = zip(*map(split_name, names, sources), strict=True)
        return dict(zip(("file", "model", "chain"), map(Texts.of, columns), strict=True))


def split_name(name: str, source: str) -> tuple[str, str, str]:
    """Return the file, model and chain of a record that is named FILE[_MODEL_N][_CHAIN]. `source` may be empty."""
    model = "1"
    if "_MODEL_" in name + source and (match := _MODEL.search(name) or _MODEL.search(source)):
        model, name, source = match[1], _MODEL.sub("", name), _MODEL.sub("", source)
    if source.startswith(name):
        return source, model, ""
    if source and name.startswith(f"{source}_"):
        return source, model, name[len(source) + 1 :]
    stem, _, chain = name.rpartition("_")
    return (source or stem, model, chain) if stem and chain else (source or name, model, "")


@kernel
def add_up_steps(values: Array, starts: Array, offsets: Array, points: Array) -> None:
    """Decode chains whose x, y and z are each an int32 in 0.001 Angstrom, and then an int16 step to each next atom."""
    for chain in range(len(offsets) - 1):
        length = offsets[chain + 1] - offsets[chain]
        for axis in range(3):
            block = values[starts[chain] + axis * (length + 1) :]
            position = block[1] << 16 | block[0] & 0xFFFF
            for atom in range(length):
                position += block[atom + 1] if atom else 0
                points[3 * (offsets[chain] + atom) + axis] = position / 1000
