"""Databases are handed to kinseek's API here, and its hits become the entries of a result.

The API knows a record by its index, and a result by its key. A result's positions count from 0.
"""

import io
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, BinaryIO, Protocol, cast

import numpy as np
from numpy.typing import NDArray

import kinseek
from kinseek import InputError
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.alignments import in_bases
from kinseek.compat.mmseqs.cache import MASK_PERIOD, cached
from kinseek.compat.mmseqs.databases import Database
from kinseek.compat.mmseqs.flags import Flags
from kinseek.compat.mmseqs.options import TMSCORE_COLUMNS, translate
from kinseek.config.choosing import instance_of
from kinseek.jit import Array
from kinseek.plugin import HitTable, Output, Reader, format_rows

Keys = NDArray[np.int64]
_IDENTITIES = np.array([*(f"0.{number:03}" for number in range(1000)), "1.00"], object)
"""MMseqs2 cuts an identity off after three places."""


class DatabaseReader(Protocol):
    """The plugin that reads MMseqs2's databases in a search has these methods too."""

    def keys(self, path: str) -> tuple[Array, Array]:
        """Return the key of each entry in the order of reading, and whether it has residues and so is a record."""

    def taxids(self, mapping: str, keys: Array) -> Array:
        """Return the taxid that the file DB_mapping has for each of the sorted keys, or 0."""


def database_reader() -> DatabaseReader:
    return cast(DatabaseReader, instance_of(Reader, "mmseqs"))


class Sequences(Database):
    """This is a database of sequences, structures or profiles."""

    def __init__(self, path: str) -> None:
        super().__init__(path, *layout.SEQUENCE_KINDS)

    @cached_property
    def _keys_and_whether_filled(self) -> tuple[Keys, NDArray[np.bool_]]:
        if self.is_empty:
            return np.zeros(0, np.int64), np.zeros(0, bool)
        return database_reader().keys(self.path)

    @cached_property
    def record_keys(self) -> Keys:
        """Return the key of each record, as the reader tells them. An entry without residues is no record."""
        keys, is_filled = self._keys_and_whether_filled
        return keys[is_filled]

    @cached_property
    def empty_keys(self) -> list[int]:
        keys, is_filled = self._keys_and_whether_filled
        return keys[~is_filled].tolist()

    @cached_property
    def _known_keys(self) -> Keys:
        return np.append(self.record_keys, -1)

    def records_of(self, keys: Sequence[int] | Keys, result: str) -> Keys:
        """Return the index of each key's record, without the empty ones. `result` is where the keys come from."""
        places = np.searchsorted(self._known_keys[:-1], wanted := np.array(keys, np.int64))
        found = self._known_keys[places] == wanted
        if absent := [key for key in wanted[~found].tolist() if key not in self]:
            raise InputError(
                f"{result}: has the key {absent[0]}, which {self.path} lacks; were the databases mixed up?"
            )
        return places[found]


def options_for(function: Callable[..., Any], flags: Flags, query: Database, target: Database) -> dict[str, Any]:
    """Return the keywords of a function of the API. They leave nothing to a cache, whose stored values would apply."""
    options = translate(flags, function)
    for name in ("query_type", "target_type"):
        options.pop(name, None)
    if layout.NUCLEOTIDES in (query.kind, target.kind):
        options.setdefault("alphabet", "dna" if query.kind == target.kind else "protein")
    if options.get("alphabet", "protein") == "protein" and not layout.has_states(target.path):
        options.setdefault("mask_period", MASK_PERIOD)
    if target.kind == layout.PROFILES:  # MMseqs2 gives one of a profile's matches, unless it is asked for more.
        options.setdefault("alt_ali", 0)
    return options


def as_targets(path: str, options: Mapping[str, Any], spare_folder: str | None = None) -> tuple[str, Sequences]:
    """Return what the API should get as its targets, and the database that has their keys."""
    whole = layout.whole_database(path)
    with_members = options.get("expand") or options.get("multimer")
    read = layout.with_members(path) if with_members else path
    if options.get("mask_lower_case") or read != whole:
        return path, Sequences(read)
    is_dna = (sequences := Sequences(whole)).kind == layout.NUCLEOTIDES
    kept = ("threads", *(("alphabet", "translation_table") if is_dna else ()))
    return cached(path, spare_folder, **{name: options[name] for name in kept if name in options}), sequences


def all_targets(path: str, options: Mapping[str, Any]) -> tuple[str, Sequences]:
    """Return as `as_targets`, for the targets that a result may list: with the members of Foldseek's clusters."""
    whole = layout.whole_database(path)
    source, targets = as_targets(path, {**options, "expand": whole != path})
    return targets.path if source == path else source, targets


class ListedPairs(Mapping[int, Keys]):
    """This maps the index of each query's record to those of the targets that a result lists for it."""

    def __init__(self, result: Database, query: Sequences, target: Sequences) -> None:
        self._result, self._query_keys, self._target = result, query.record_keys, target
        self._latest: tuple[object, Keys] = None, self._query_keys[:0]

    def __getitem__(self, query: int) -> Keys:
        # To ask for all against all, a client gives every query the same stretch of the data.
        if (place := self._result.place(key := int(self._query_keys[query]))) is None:
            return self._query_keys[:0]
        if (latest := self._latest)[0] != place:
            keys = [target for target, _ in self._result.lines(self._result[key], key)]
            self._latest = latest = place, self._target.records_of(keys, self._result.path)
        return latest[1]

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return len(self._query_keys)


def align_listed(
    query: Sequences, target: str, result: Database, options: Mapping[str, Any]
) -> tuple[kinseek.Results, Sequences]:
    """Align the pairs of a result. Also return the database that has the targets' keys."""
    source, targets = all_targets(target, options)
    return kinseek.align_pairs(query.path, source, ListedPairs(result, query, targets), **options), targets


class EntryOutput(Output):
    name = "mmseqs-result"

    def write_entries(
        self, results: kinseek.Results, query: Sequences, target: Sequences, add: Callable[[int, bytes], None]
    ) -> None:
        """Run the search, and call `add` with the key and the entry of each query."""
        self._query_keys, self._target_keys, self._add = iter(query.record_keys.tolist()), target.record_keys, add
        results.write(io.BytesIO(), format=self)
        for key in query.empty_keys:
            add(key, b"")

    @abstractmethod
    def _fields(self, hits: HitTable) -> tuple[Sequence[Array], Array]:
        """Return the columns of a line after its key, and the rows to write, by query."""

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        columns, rows = self._fields(hits)
        columns = [column[rows] for column in (self._target_keys[hits.column("tindex")], *columns)]
        text = format_rows(columns, ["%.3E" if column.dtype.kind == "f" else "%s" for column in columns])
        line_starts = np.append(0, np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1)
        owners = np.arange(len(hits.query_offsets) - 1).repeat(np.diff(hits.query_offsets))[rows]
        for start, stop in pairwise(line_starts[np.searchsorted(owners, np.arange(len(hits.query_offsets)))].tolist()):
            self._add(next(self._query_keys), text[start:stop])


class CandidateOutput(EntryOutput):
    """A line has the target, the score of the best ungapped alignment, and its diagonal."""

    least_score = 0

    def _fields(self, hits: HitTable) -> tuple[Sequence[Array], Array]:
        scores, queries, targets = (hits.column(name) for name in ("raw", "qindex", "tindex"))
        rows = np.lexsort((targets, -scores, queries))
        rows = rows[np.sort(np.unique((queries << 32 | targets)[rows], return_index=True)[1])]
        diagonals = hits.column("qstart") - hits.column("tstart")
        return (scores, diagonals), rows[scores[rows] >= self.least_score]


class AlignmentOutput(EntryOutput):
    """A line has the target, bits, identity, E-value, and each side's start, end and length."""

    has_cigars = counts_bases = False
    tmscore_mode: int | None = None
    """In Foldseek's TM-align mode, a TM-score takes the place of the E-value."""

    def _fields(self, hits: HitTable) -> tuple[Sequence[Array], Array]:
        bits, evalues, rows = np.floor(hits.column("bits") + 0.5), hits.column("evalue"), np.arange(len(hits))
        if self.tmscore_mode is not None:
            bits, evalues = (
                np.floor(100 * hits.column("qtmscore").round(5)),
                hits.column(TMSCORE_COLUMNS[self.tmscore_mode]),
            )
            rows = np.lexsort((-evalues, hits.column("qindex")))
        identities = _IDENTITIES[(1000 * hits.column("fident") + 1e-6).astype(int).clip(0, 1000)]
        ends = {side: [hits.column(side + end) - 1 for end in ("start", "end")] for side in "qt"}
        columns = [
            bits.astype(int),
            identities,
            evalues,
            *ends["q"],
            hits.column("qlen"),
            *ends["t"],
            hits.column("tlen"),
        ]
        is_dna = {"q": "nt" in hits.fields("query"), "t": "nt" in hits.fields("target")}
        if any(is_dna.values()):  # MMseqs2 has the ends of the ORFs here, for which the aligned stretches stand in.
            columns += [end if is_dna[side] else np.full(len(hits), -1) for side in "qt" for end in ends[side]]
        if self.has_cigars:
            cigars = hits.column("cigar")
            columns.append(np.array(list(map(in_bases, cigars)), object) if self.counts_bases else cigars)
        return columns, rows
