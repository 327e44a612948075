"""Some outputs need more than a result's text. Its lines then become kinseek's hits: one for each, in their order."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

import kinseek
from kinseek import InputError, plugin
from kinseek.jit import Array
from kinseek.mmseqs import AlignmentSource, GivenAlignments, given_hits
from kinseek_mmseqs import alignments, layout
from kinseek_mmseqs.alignments import BITS, QEND, QSTART, TARGET, TEND, TSTART, Alignments
from kinseek_mmseqs.arguments import joined, split
from kinseek_mmseqs.comparing import Keys, Sequences, all_targets, options_for
from kinseek_mmseqs.reading import Database, Place, whole_database

_OPERATIONS = {b"M": plugin.Alignments.MATCH, b"I": plugin.Alignments.INSERTION, b"D": plugin.Alignments.DELETION}
_LINE_BYTES = 60
_LONGEST_RUN = (1 << 30) - 1
_log = logging.getLogger("kinseek")


def _runs(cigar: bytes) -> list[int]:
    runs = alignments.runs_of(cigar)
    return [min(length, _LONGEST_RUN) << 2 | _OPERATIONS[operation] for length, operation in runs if length]


class ResultHits:
    """This knows a result with its two databases. A line with an empty record has no hit."""

    def __init__(self, query: str, target: str, result: Database, flags: Sequence[str]) -> None:
        self._result, self._target = result, target
        self._queries, self._targets = Sequences(query), Sequences(whole_database(target))
        self.places: list[Place] = sorted(result.places())
        """These are the entries in the order of the hits."""
        self._keys = np.array([key for key, _, _ in self.places], np.int64)
        if self._queries.kind == self._targets.kind == layout.NUCLEOTIDES:
            flags = joined(split(flags)[1] | self._search_type_of_cigars())
        self._options = options_for(kinseek.align_pairs, flags, self._queries, self._targets)

    def _lines(self, places: Sequence[Place]) -> Alignments:
        return Alignments(self._result.path, list(self._result.entries_at(places)))

    def _search_type_of_cigars(self) -> dict[str, str | None]:
        """Tell a translated search from one of DNA, if the result has CIGARs: these count codons or bases."""
        lines = self._lines([place for place in self.places if place[2] > 1][:1])
        if not any(lines.cigars[:1]):
            return {}
        counts_codons = lines.distances(QSTART)[0] >= lines.counts_of_cigars[0].query
        return {"--search-type": "2" if counts_codons else "3"}

    def have_hits(self, lines: Alignments) -> Array:
        """Return which of the lines have a hit."""
        has_query = ~np.isin(lines.queries, self._queries.empty_keys)
        return has_query & ~np.isin(lines.integers(TARGET), self._targets.empty_keys)

    def _given(self, queries: Keys, forward_targets: bool) -> GivenAlignments:
        keys = self._queries.record_keys[queries]
        bounds = (np.searchsorted(self._keys, keys, side).tolist() for side in ("left", "right"))
        lines = self._lines([place for start, stop in zip(*bounds, strict=True) for place in self.places[start:stop]])
        ends = np.array([lines.integers(column) for column in (QSTART, QEND, TSTART, TEND)], np.int64).T
        runs = list(map(_runs, lines.cigars))
        for line in np.flatnonzero(ends[:, 2] > ends[:, 3]).tolist() if forward_targets else ():
            ends[line], runs[line] = ends[line, [1, 0, 3, 2]], runs[line][::-1]
        kept = np.flatnonzero(self.have_hits(lines))
        runs = [runs[line] for line in kept.tolist()]
        return GivenAlignments(
            self._queries.records_of(np.array(lines.queries, np.int64)[kept], self._result.path),
            self._targets.records_of(np.array(lines.integers(TARGET), np.int64)[kept], self._result.path),
            ends[kept],
            np.array(lines.evalues)[kept],
            np.array(lines.integers(BITS), float)[kept],
            np.array([run for some in runs for run in some], np.uint32),
            plugin.offsets_of(list(map(len, runs))),
        )

    def _hit_targets(self) -> Keys:
        is_hit = np.zeros(len(self._targets.record_keys), bool)
        for lines in map(self._lines, alignments.batches(self.places)):
            is_hit[self._targets.records_of(lines.integers(TARGET), self._result.path)] = True
        return np.flatnonzero(is_hit)

    def _misfit(self, query: int, target: int) -> InputError:
        place = f"{self._result.path}, entry {self._queries.record_keys[query]}"
        cause = f"its alignment with {self._targets.record_keys[target]} does not fit the sequences"
        return InputError(f"{place}: {cause}; were the databases mixed up?")

    def _warn_of_empty_records(self) -> None:
        batches = map(self._lines, alignments.batches(self.places))
        if count := sum(np.count_nonzero(~self.have_hits(lines)) for lines in batches):
            _log.warning("%s: %d of its lines are of empty records, and so are no hits", self._result.path, count)

    def results(self, *, as_sam: bool = False) -> kinseek.Results:
        """Return each entry's hits. SAM leaves out the empty entries, and has DNA targets on the forward strand."""
        if self._queries.empty_keys or self._targets.empty_keys:
            self._warn_of_empty_records()
        sizes = np.array([size for _, _, size in self.places], np.int64)
        keys = np.unique(self._keys[sizes > 1] if as_sam else self._keys)
        forward_targets = as_sam and self._options.get("alphabet") == "dna"
        source = AlignmentSource(
            self._queries.records_of(keys, self._result.path),
            lambda queries: self._given(queries, forward_targets),
            1 + int(sizes.sum()) // (_LINE_BYTES * max(1, len(keys))),
            self._hit_targets,
            self._misfit,
        )
        return given_hits(self._queries.path, all_targets(self._target, self._options)[0], source, self._options)

    def by_line(self) -> Iterator[kinseek.Hit]:
        """Yield the hits of the lines that have one."""
        for result in self.results():
            yield from result.hits


def _value_of(hit: kinseek.Hit, column: str) -> object:
    if column != "ppos":
        return getattr(hit, column)
    # MMseqs2's is the share of the paired residues that score above 0, which two unknown ones do not.
    positives = len(hit.midline) - hit.midline.count(" ") - hit.midline.count("X")
    return positives / (hit.nident + hit.mismatch)


class ComputedColumns:
    """This gives a result's lines the columns that only kinseek's core can compute. Ask in the order of `places`."""

    def __init__(self, query: str, target: str, result: Database, flags: Sequence[str]) -> None:
        self._source = ResultHits(query, target, result, flags)
        self._hits, self.places = self._source.by_line(), self._source.places
        self._latest: tuple[Alignments | None, list[kinseek.Hit | None]] = None, []

    def column(self, name: str, lines: Alignments) -> list[bytes]:
        if self._latest[0] is not lines:
            has_hits = self._source.have_hits(lines).tolist()
            self._latest = lines, [next(self._hits) if has_hit else None for has_hit in has_hits]
        try:
            values = ["" if hit is None else _value_of(hit, name) for hit in self._latest[1]]
        except AttributeError as error:
            raise kinseek.OptionError(f"--format-output: {error}") from None
        return [(f"{value:.3f}" if isinstance(value, float) else str(value)).encode() for value in values]
