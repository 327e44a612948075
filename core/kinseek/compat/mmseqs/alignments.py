"""`Alignments` holds lines of an alignment result, column by column."""

import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

from kinseek import InputError
from kinseek.compat.mmseqs.databases import Database, Place

(
    TARGET,
    BITS,
    IDENTITY,
    EVALUE,
    QSTART,
    QEND,
    QLEN,
    TSTART,
    TEND,
    TLEN,
    QORFSTART,
    QORFEND,
    TORFSTART,
    TORFEND,
    CIGAR,
) = range(15)
Key = TypeVar("Key")
Value = TypeVar("Value")
_MEMO_SIZE = 1 << 18
_CIGAR_BYTES = b"0123456789MID"
_BATCH_BYTES = 1 << 18
_WIDTHS = (10, 11, 14, 15)
"""A line may have the ends of ORFs, and a CIGAR."""
_RUN = re.compile(rb"(\d*)([MID])")


class Memo(dict[Key, Value]):
    """This keeps a function's values. With `map`, looking one up takes a third of the time of `functools.cache`."""

    def __init__(self, function: Callable[[Key], Value]) -> None:
        self._function = function

    def __missing__(self, key: Key) -> Value:
        if len(self) >= _MEMO_SIZE:
            self.clear()
        self[key] = value = self._function(key)
        return value

    def of_all(self, keys: Iterable[Key]) -> Iterator[Value]:
        return map(self.__getitem__, keys)


_INTEGERS, _FLOATS = Memo[bytes, int](int), Memo[bytes, float](float)


def runs_of(cigar: bytes) -> list[tuple[int, bytes]]:
    """Return a CIGAR's lengths and operations. I is a query residue against a gap, and D a target residue."""
    return [(_INTEGERS[length or b"1"], operation) for length, operation in _RUN.findall(cigar)]


class Counts(NamedTuple):
    columns: int
    matches: int
    gaps: int
    query: int
    """This many of the query's residues are aligned."""
    target: int


@lru_cache(1 << 14)
def counts_of(cigar: bytes) -> Counts:
    sums, runs = {b"M": 0, b"I": 0, b"D": 0}, runs_of(cigar)
    for length, operation in runs:
        sums[operation] += length
    gaps = cigar.count(b"I") + cigar.count(b"D")
    return Counts(sum(sums.values()), sums[b"M"], gaps, sums[b"M"] + sums[b"I"], sums[b"M"] + sums[b"D"])


def in_bases(cigar: str) -> str:
    """Turn a CIGAR of codons into one of bases."""
    return re.sub(r"\d+", lambda count: str(3 * int(count[0])), cigar)


def gapped(letters: bytes, cigar: bytes, gap: bytes) -> bytes:
    """Return one side's aligned letters, with dashes in the columns of the operation `gap`."""
    pieces, done = [], 0
    for length, operation in runs_of(cigar):
        pieces.append(b"-" * length if operation == gap else letters[done : done + length])
        done += length * (operation != gap)
    return b"".join(pieces)


def _completed(fields: list[bytes]) -> list[bytes]:
    has_cigar = len(fields) % 2
    numbers = [*fields[: len(fields) - has_cigar], *[b"-1"] * 4]
    return [*numbers[:CIGAR], fields[-1] if has_cigar else b""]


class Alignments:
    """These are the lines of some whole entries. Each column has a value for each line."""

    def __init__(self, result: str, entries: Sequence[tuple[int, bytes]]) -> None:
        self._result, self.keys = result, [key for key, _ in entries]
        texts = [text if text.endswith(b"\n") or not text else text + b"\n" for _, text in entries]
        self.counts = [text.count(b"\n") for text in texts]
        text, lines = b"".join(texts), sum(self.counts)
        text = text if b"\t" in text else text.replace(b" ", b"\t")  # ColabFold's padded databases have spaces.
        cells, width = text.replace(b"\n", b"\t").split(b"\t")[:-1], text.partition(b"\n")[0].count(b"\t") + 1
        if width not in _WIDTHS or len(cells) != width * lines:  # Results of several searches may have been merged.
            rows = [line.split(b"\t") for line in text.splitlines()]
            if any(len(row) not in _WIDTHS for row in rows):
                raise self._damaged(next(place for place, row in enumerate(rows) if len(row) not in _WIDTHS))
            cells, width = [cell for row in rows for cell in _completed(row)], CIGAR + 1
        self.texts = [cells[place::width] for place in range(width - width % 2)]
        self.texts += [[b"-1"] * lines] * (CIGAR - len(self.texts))
        self.texts.append(cells[width - 1 :: width] if width % 2 else [b""] * lines)
        self._numbers: dict[int, list[int]] = {}
        self._distances: dict[int, list[int]] = {}

    def _damaged(self, line: int) -> InputError:
        return InputError(f"{self._result}, entry {self.queries[line]}: holds no alignments, or is damaged; run align")

    def __len__(self) -> int:
        return len(self.texts[TARGET])

    @cached_property
    def queries(self) -> list[int]:
        return self.for_each_line(self.keys)

    def for_each_line(self, by_entry: Iterable[Value]) -> list[Value]:
        values = []
        for value, count in zip(by_entry, self.counts, strict=True):
            values += [value] * count
        return values

    def converted(self, column: int, memo: Memo[bytes, Value]) -> list[Value]:
        """Return a value for each field of a column. The memo's function raises `ValueError` for a damaged one."""
        values: list[Value] = []
        try:
            values += memo.of_all(self.texts[column])
        except ValueError:
            raise self._damaged(len(values)) from None
        return values

    def integers(self, column: int) -> list[int]:
        if column not in self._numbers:
            self._numbers[column] = self.converted(column, _INTEGERS)
        return self._numbers[column]

    @cached_property
    def identities(self) -> list[float]:
        return self.converted(IDENTITY, _FLOATS)

    @property
    def evalues(self) -> list[float]:
        return self.converted(EVALUE, _FLOATS)

    @cached_property
    def cigars(self) -> list[bytes]:
        """Return the CIGARs, which are empty where the search was made without -a."""
        if b"".join(cigars := self.texts[CIGAR]).translate(None, _CIGAR_BYTES):
            raise self._damaged(next(line for line, cigar in enumerate(cigars) if cigar.translate(None, _CIGAR_BYTES)))
        return cigars

    def distances(self, start: int) -> list[int]:
        """Return how far QSTART or TSTART is from its end: one less than the residues. An unknown start is -1."""
        if start not in self._distances:
            firsts = self.integers(start)
            firsts = [max(0, first) for first in firsts] if -1 in firsts else firsts
            self._distances[start] = list(map(abs, map(operator.sub, self.integers(start + 1), firsts)))
        return self._distances[start]

    @cached_property
    def counts_of_cigars(self) -> list[Counts]:
        return list(map(counts_of, self.cigars)) if any(self.cigars) else [counts_of(b"")] * len(self)

    def by_entry(self, lines: Sequence[bytes]) -> Iterator[tuple[int, Sequence[bytes]]]:
        done = 0
        for key, count in zip(self.keys, self.counts, strict=True):
            yield key, lines[done : done + count]
            done += count


def batches(places: Iterable[Place], most_bytes: int = _BATCH_BYTES) -> Iterator[list[Place]]:
    """Split the lines of an index into runs whose entries are worth handling at once."""
    some, size = [], 0
    for place in places:
        some.append(place)
        if (size := size + place[2]) >= most_bytes:
            yield some
            some, size = [], 0
    if some:
        yield some


def has_cigars(result: Database) -> bool:
    """Return whether the first line of every entry ends with a CIGAR."""
    return all(entry.partition(b"\n")[0].endswith((b"M", b"I", b"D")) for _, entry in result if entry)
