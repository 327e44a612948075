"""Input records travel in batches, as flat arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import accumulate
from typing import Self

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin.ragged import join_offsets, take_ragged

_FEW_TEXTS = 400
"""Python handles this many strings in less time than it takes to load a kernel."""
_SPACE, _TAB, _NEWLINE, _RETURN = b" \t\n\r"


@dataclass(frozen=True, eq=False)
class Texts:
    """Texts are many strings in one uint8 array of UTF-8. String s is `data[offsets[s] : offsets[s + 1]]`."""

    data: Array
    offsets: Array

    @classmethod
    def of(cls, strings: Iterable[str]) -> Self:
        encoded = [string.encode(errors="replace") for string in strings]
        offsets = np.fromiter(accumulate(map(len, encoded), initial=0), np.int64, len(encoded) + 1)
        return cls(np.frombuffer(b"".join(encoded), np.uint8), offsets)

    @classmethod
    def empty(cls, count: int) -> Self:
        return cls(np.zeros(0, np.uint8), np.zeros(count + 1, np.int64))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, index: int) -> str:
        return self.data[self.offsets[index] : self.offsets[index + 1]].tobytes().decode(errors="replace")

    def raw(self, chosen: Array | None = None) -> list[bytes]:
        """Return the chosen strings, or all of them, as bytes."""
        chosen = np.arange(len(self)) if chosen is None else chosen
        view = self.data.data
        bounds = zip(self.offsets[chosen].tolist(), self.offsets[chosen + 1].tolist(), strict=True)
        return [view[start:stop].tobytes() for start, stop in bounds]

    def first_words(self, chosen: Array | None = None) -> list[str]:
        """Return the first word of the chosen strings, or of all of them."""
        chosen = np.arange(len(self)) if chosen is None else chosen
        if len(chosen) < _FEW_TEXTS:
            return [b"".join(text.split(None, 1)[:1]).decode(errors="replace") for text in self.raw(chosen)]
        words = self.first_word_texts(chosen)
        return np.insert(words.data, words.offsets[1:-1], _NEWLINE).tobytes().decode(errors="replace").split("\n")

    def first_word_texts(self, chosen: Array) -> "Texts":
        """Return the first word of the chosen strings, with their bytes as they are."""
        starts, stops = (self.offsets[at].astype(np.int64, copy=False) for at in (chosen, chosen + 1))
        words = Texts(np.empty((stops - starts).sum(), np.uint8), np.zeros(len(chosen) + 1, np.int64))
        size = _copy_first_words(np.ascontiguousarray(self.data), starts, stops, words.data, words.offsets)
        return Texts(words.data[:size], words.offsets)

    def slice(self, start: int, stop: int) -> "Texts":
        offsets = self.offsets[start : stop + 1]
        return Texts(self.data[offsets[0] : offsets[-1]], offsets - offsets[0])

    def take(self, chosen: Array) -> "Texts":
        offsets, data = take_ragged(self.offsets, chosen, self.data)
        return Texts(data, offsets)

    @staticmethod
    def join(parts: Sequence["Texts"]) -> "Texts":
        return Texts(np.concatenate([part.data for part in parts]), join_offsets(part.offsets for part in parts))


def _is_blank(byte: int) -> bool:
    return byte == _SPACE or _TAB <= byte <= _RETURN


@kernel
def _copy_first_words(data: Array, starts: Array, stops: Array, words: Array, offsets: Array) -> int:
    filled = 0
    for text in range(len(starts)):
        at, stop = starts[text], stops[text]
        while at < stop and _is_blank(data[at]):
            at += 1
        while at < stop and not _is_blank(data[at]):
            words[filled] = data[at]
            at, filled = at + 1, filled + 1
        offsets[text + 1] = filled
    return filled


@dataclass(frozen=True, eq=False)
class Records:
    """This is a batch of records. Record r owns rows `offsets[r]` to `offsets[r + 1]` of every field."""

    headers: Texts
    """The first word of a header is the record's id."""
    offsets: Array
    fields: Mapping[str, Array]
    """Each field has a row for each residue.

    Letters are upper-case ASCII bytes. They go in `aa` for amino acids, in `nt` for nucleotides, and in `sequence`
    where the format does not tell, which leaves it to the core to decide.
    """
    _: KW_ONLY
    labels: Mapping[str, Texts] = field(default_factory=dict)
    """Each of these has a string for each record, such as a chain's name."""
    numbers: Mapping[str, Array] = field(default_factory=dict)
    """Each of these has a row for each record."""
    sets: Array | None = None
    """This is the index of each record's input file. The core fills it in."""

    def __len__(self) -> int:
        return len(self.headers)

    @property
    def residue_count(self) -> int:
        return int(self.offsets[-1])

    def letters(self, field: str | None = None) -> Texts:
        """Return a field of letters as one string for each record: by default the residues themselves."""
        name = field or next((name for name in ("nt", "aa") if name in self.fields), next(iter(self.fields)))
        return Texts(self.fields[name], self.offsets)

    def label(self, name: str) -> Texts:
        """Return one of the labels, or empty strings if the records lack it."""
        return self.labels[name] if name in self.labels else Texts.empty(len(self))

    def coordinates(self) -> Array:
        """Return the C-alpha atoms of structures in Angstrom, as an array of shape (residues, 3).

        The field holds steps from a corner of each record's box. Its `frame` has that corner and the size of a step.
        """
        if "frame" not in self.numbers:
            return self.fields["ca"]
        frames = np.repeat(self.numbers["frame"], np.diff(self.offsets), axis=0)
        return frames[:, :3] + frames[:, 3:] * self.fields["ca"]

    def slice(self, start: int, stop: int) -> "Records":
        offsets = self.offsets[start : stop + 1]
        return Records(
            self.headers.slice(start, stop),
            offsets - offsets[0],
            {name: values[offsets[0] : offsets[-1]] for name, values in self.fields.items()},
            labels={name: texts.slice(start, stop) for name, texts in self.labels.items()},
            numbers={name: values[start:stop] for name, values in self.numbers.items()},
            sets=None if self.sets is None else self.sets[start:stop],
        )

    def take(self, chosen: Array) -> "Records":
        offsets, *fields = take_ragged(self.offsets, chosen, *self.fields.values())
        return Records(
            self.headers.take(chosen),
            offsets,
            dict(zip(self.fields, fields, strict=True)),
            labels={name: texts.take(chosen) for name, texts in self.labels.items()},
            numbers={name: values[chosen] for name, values in self.numbers.items()},
            sets=None if self.sets is None else self.sets[chosen],
        )

    @staticmethod
    def join(parts: Sequence["Records"]) -> "Records":
        """Return the records of all parts, which must have the same fields and numbers. A missing label is empty."""
        if len(parts) == 1:
            return parts[0]
        labels = dict.fromkeys(name for part in parts for name in part.labels)
        return Records(
            Texts.join([part.headers for part in parts]),
            join_offsets(part.offsets for part in parts),
            {name: np.concatenate([part.fields[name] for part in parts]) for name in parts[0].fields},
            labels={name: Texts.join([part.label(name) for part in parts]) for name in labels},
            numbers={name: np.concatenate([part.numbers[name] for part in parts]) for name in parts[0].numbers},
            sets=None if parts[0].sets is None else np.concatenate([np.asarray(part.sets) for part in parts]),
        )
