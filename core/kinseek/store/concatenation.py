"""These functions join batches of encoded records into one, in memory or in temporary files."""

import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from kinseek.base.memory import MemoryBudget
from kinseek.base.output_files import as_output_error
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.store.container import GrowingFileArray
from kinseek.store.encoded_records import EncodedRecords, text_arrays


class _Sink(Protocol):
    def append(self, values: Array, /) -> None: ...


Sink = TypeVar("Sink", bound=_Sink)


def append_to_sinks(
    parts: Iterable[EncodedRecords], new_sink: Callable[[Array], Sink]
) -> tuple[dict[str, Sink], EncodedRecords]:
    """Append each batch's arrays to a sink for each name, with their offsets shifted so that they form one whole.

    A label that only some batches have is empty in the others. Return the sinks, and records that have the
    manifest and the counts of the whole, but no arrays.
    """
    labels: list[str] = []
    sinks: dict[str, Sink] = {}
    ends: dict[str, int] = {}
    whole = EncodedRecords({}, {}, ())
    record_count = 0

    def append(arrays: Mapping[str, Array]) -> None:
        for name, values in arrays.items():
            if name not in sinks:
                sinks[name] = new_sink(values)
            if name.endswith("/offsets"):
                values = values[1:] + ends[name] if name in ends else values
                ends[name] = values[-1] if len(values) else ends[name]
            sinks[name].append(values + record_count if name == "segments/record" else values)

    for part in parts:
        for label in [name for name in labels if name not in part.manifest["labels"]]:
            append(text_arrays(f"labels/{label}", Texts.empty(len(part))))
        for label in [name for name in part.manifest["labels"] if name not in labels]:
            labels.append(label)
            append(text_arrays(f"labels/{label}", Texts.empty(record_count)) if record_count else {})
        append(part.arrays)
        whole.manifest, whole.skipped = {**part.manifest, "labels": labels}, whole.skipped + part.skipped
        record_count += len(part)
    return sinks, whole


def concatenate_batches(
    parts: Iterable[EncodedRecords], set_names: Sequence[str] | Texts, memory: MemoryBudget
) -> EncodedRecords:
    """Join the batches in memory. Arrays that outgrow the budget go to nameless temporary files."""
    with as_output_error(tempfile.gettempdir()):
        sinks, whole = append_to_sinks(parts, lambda _: _GrowingArray(memory.largest_array))
        return replace(whole, arrays={name: sink.whole() for name, sink in sinks.items()}, set_names=set_names)


class _GrowingArray:
    """This collects the pieces of an array in memory, and moves to a file once they exceed `most_bytes`."""

    def __init__(self, most_bytes: int) -> None:
        self._pieces: list[Array] = []
        self._file_array: GrowingFileArray | None = None
        self._room = most_bytes

    def append(self, values: Array) -> None:
        self._pieces.append(values)
        self._room -= values.nbytes
        if self._room < 0:
            self._file_array = self._file_array or GrowingFileArray(Path(tempfile.gettempdir()), values)
            while self._pieces:
                self._file_array.append(self._pieces.pop(0))

    def whole(self) -> Array:
        """Return the pieces as one array. Unlike `np.concatenate`, this never holds the data twice."""
        if self._file_array:
            with self._file_array.file:
                return self._file_array.mapped()
        pieces = self._pieces
        if len(pieces) == 1:
            return pieces.pop()
        stop = sum(map(len, pieces))
        joined = np.empty((stop, *pieces[0].shape[1:]), pieces[0].dtype)
        while pieces:
            piece = pieces.pop()
            joined[stop - len(piece) : stop] = piece
            stop -= len(piece)
        return joined
