"""These outputs turn kinseek's hits into the entries of MMseqs2's results, whose positions count from 0."""

import io
from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import BinaryIO

import numpy as np

import kinseek
from kinseek.jit import Array
from kinseek.plugin import HitTable, Output, format_rows
from kinseek_mmseqs.alignments import in_bases
from kinseek_mmseqs.comparing import Sequences

_IDENTITIES = np.array([*(f"0.{number:03}" for number in range(1000)), "1.00"], object)
"""MMseqs2 cuts an identity off after three places."""
_TMSCORES = {3: "meantmscore", 1: "qtmscore", 2: "ttmscore", 4: "mintmscore", 5: "maxtmscore"}
"""These are the columns by which TM-align mode ranks, by their `tmscore_threshold_mode`."""


class _EntryOutput(Output):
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


class CandidateOutput(_EntryOutput):
    """A line has the target, the score of the best ungapped alignment, and its diagonal."""

    least_score = 0

    def _fields(self, hits: HitTable) -> tuple[Sequence[Array], Array]:
        scores, queries, targets = (hits.column(name) for name in ("raw", "qindex", "tindex"))
        rows = np.lexsort((targets, -scores, queries))
        rows = rows[np.sort(np.unique((queries << 32 | targets)[rows], return_index=True)[1])]
        diagonals = hits.column("qstart") - hits.column("tstart")
        return (scores, diagonals), rows[scores[rows] >= self.least_score]


class AlignmentOutput(_EntryOutput):
    """A line has the target, bits, identity, E-value, and each side's start, end and length."""

    has_cigars = counts_bases = False
    tmscore_mode: int | None = None
    """In Foldseek's TM-align mode, a TM-score takes the place of the E-value."""

    def _fields(self, hits: HitTable) -> tuple[Sequence[Array], Array]:
        bits, evalues, rows = np.floor(hits.column("bits") + 0.5), hits.column("evalue"), np.arange(len(hits))
        if self.tmscore_mode is not None:
            bits, evalues = np.floor(100 * hits.column("qtmscore").round(5)), hits.column(_TMSCORES[self.tmscore_mode])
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
