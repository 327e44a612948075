"""Some outputs need more than a result's text. Its lines then become kinseek's hits: one for each, in their order.

Multiple alignments need CIGARs, which are made here for a result that has none.
"""

import contextlib
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

import kinseek
from kinseek import InputError, plugin
from kinseek.api.inputs import open_input
from kinseek.api.session import SearchSession
from kinseek.base.report import Report, StageTimer, log
from kinseek.compat.mmseqs import alignments, layout
from kinseek.compat.mmseqs.alignments import BITS, CIGAR, QEND, QSTART, TARGET, TEND, TSTART, Alignments
from kinseek.compat.mmseqs.comparing import AlignmentOutput, Keys, Sequences, align_listed, all_targets, options_for
from kinseek.compat.mmseqs.databases import Database, Place
from kinseek.compat.mmseqs.flags import Flags
from kinseek.compat.mmseqs.given_alignments import GivenAlignments, Tabulation
from kinseek.config.option_sets import ALIGN_DEFAULTS, align_options
from kinseek.config.resolving import resolve_settings
from kinseek.engine.hits.table import Table
from kinseek.execution.runtime import Runtime
from kinseek.io.ids import ids_of
from kinseek.jit import Array
from kinseek.plugin.fields import INPUT_INDEX
from kinseek.store.container import Reading
from kinseek.store.encoded_records import BATCH_RESIDUES

_OPERATIONS = {b"M": plugin.Alignments.MATCH, b"I": plugin.Alignments.INSERTION, b"D": plugin.Alignments.DELETION}
_LINE_BYTES = 60
_HITS_AT_ONCE = 1 << 14
_LONGEST_RUN = (1 << 30) - 1


def _runs(cigar: bytes) -> list[int]:
    runs = alignments.runs_of(cigar)
    return [min(length, _LONGEST_RUN) << 2 | _OPERATIONS[operation] for length, operation in runs if length]


def _value_of(hit: kinseek.Hit, column: str) -> object:
    if column != "ppos":
        return getattr(hit, column)
    # MMseqs2's is the share of the paired residues that score above 0, which two unknown ones do not.
    positives = len(hit.midline) - hit.midline.count(" ") - hit.midline.count("X")
    return positives / (hit.nident + hit.mismatch)


class ResultHits:
    """This knows a result with its two databases. A line with an empty record has no hit."""

    def __init__(self, query: str, target: str, result: Database, flags: Flags) -> None:
        self._result, self._target = result, target
        self._queries, self._targets = Sequences(query), Sequences(layout.whole_database(target))
        self.places: list[Place] = sorted(result.places())
        """These are the entries in the order of the hits."""
        self._keys = np.array([key for key, _, _ in self.places], np.int64)
        if self._queries.kind == self._targets.kind == layout.NUCLEOTIDES:
            flags = flags | self._search_type_of_cigars()
        self._options = options_for(kinseek.align_pairs, flags, self._queries, self._targets)
        self._latest: tuple[Alignments | None, list[kinseek.Hit | None]] = None, []

    def _lines(self, places: Sequence[Place]) -> Alignments:
        return Alignments(self._result.path, list(self._result.entries_at(places)))

    def _search_type_of_cigars(self) -> Flags:
        """Tell a translated search from one of DNA, if the result has CIGARs: these count codons or bases."""
        lines = self._lines([place for place in self.places if place[2] > 1][:1])
        if not any(lines.cigars[:1]):
            return {}
        counts_codons = lines.distances(QSTART)[0] >= lines.counts_of_cigars[0].query
        return {"--search-type": "2" if counts_codons else "3"}

    def _have_hits(self, lines: Alignments) -> Array:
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
        kept = np.flatnonzero(self._have_hits(lines))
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
        if count := sum(np.count_nonzero(~self._have_hits(lines)) for lines in batches):
            log.warning("%s: %d of its lines are of empty records, and so are no hits", self._result.path, count)

    def results(self, *, as_sam: bool = False) -> kinseek.Results:
        """Return each entry's hits. SAM leaves out the empty entries, and has DNA targets on the forward strand."""
        if self._queries.empty_keys or self._targets.empty_keys:
            self._warn_of_empty_records()
        sizes = np.array([size for _, _, size in self.places], np.int64)
        keys = np.unique(self._keys[sizes > 1] if as_sam else self._keys)
        forward_targets = as_sam and self._options.get("alphabet") == "dna"
        wanted = self._queries.records_of(keys, self._result.path)
        lines_per_query = 1 + int(sizes.sum()) // (_LINE_BYTES * max(1, len(keys)))
        target = all_targets(self._target, self._options)[0]
        settings, report = resolve_settings(self._options, ALIGN_DEFAULTS, align_options()), Report()
        with contextlib.ExitStack() as on_failure:
            runtime = on_failure.enter_context(Runtime(settings))
            queries = open_input(self._queries.path, "query", settings, report, runtime.resources.workers)
            session = SearchSession.for_queries(runtime, queries, target)
            pipeline = session.unprepared_pipeline(queries)
            on_failure.pop_all()

        def batches() -> Iterator[tuple[plugin.Records, GivenAlignments]]:
            for records in queries.batches(BATCH_RESIDUES, max(1, _HITS_AT_ONCE // lines_per_query)):
                indices = records.numbers[INPUT_INDEX]
                start, stop = np.searchsorted(wanted, [indices[0], indices[-1] + 1])
                if len(chosen := wanted[start:stop]):
                    yield records.take(chosen - indices[0]), self._given(chosen, forward_targets)

        def tabulate(batch: tuple[plugin.Records, GivenAlignments]) -> Table:
            records, given = batch
            encoded = pipeline.encode_queries(records, queries.set_names, StageTimer(), mask=False).encoded
            with Reading(pipeline.targets.source):
                return Tabulation(pipeline, encoded, self._misfit).table(given)

        def tables() -> Generator[Table, None, None]:
            with contextlib.closing(session):
                yield from runtime.resources.workers.stream(tabulate, batches())

        def listed_targets() -> Iterator[tuple[str, int]]:
            chosen, records = self._hit_targets(), pipeline.targets
            lengths = records.offsets[chosen + 1] - records.offsets[chosen]
            return zip(ids_of(records.headers, chosen, settings.ids), lengths.tolist(), strict=True)

        overview = replace(session.overview(pipeline, queries.fields), targets=listed_targets)
        return kinseek.Results(tables(), report, [*queries.paths, *session.targets.paths], overview)

    @cached_property
    def _hits(self) -> Iterator[kinseek.Hit]:
        return (hit for result in self.results() for hit in result.hits)

    def column(self, name: str, lines: Alignments) -> list[bytes]:
        """Return a column that the lines' text cannot give. Ask for the lines in the order of `places`."""
        if self._latest[0] is not lines:
            has_hits = self._have_hits(lines).tolist()
            self._latest = lines, [next(self._hits) if has_hit else None for has_hit in has_hits]
        try:
            values = ["" if hit is None else _value_of(hit, name) for hit in self._latest[1]]
        except AttributeError as error:
            raise kinseek.OptionError(f"--format-output: {error}") from None
        return [(f"{value:.3f}" if isinstance(value, float) else str(value)).encode() for value in values]


def align_again(query: str, target: str, pairs: Database, flags: Flags) -> tuple[kinseek.Results, Sequences, Sequences]:
    """Align the pairs of a result that has no alignments, such as clusters. Also return the two databases."""
    queries = Sequences(query)
    options = options_for(kinseek.align_pairs, flags, queries, Sequences(layout.whole_database(target)))
    results, targets = align_listed(queries, target, pairs, {"alt_ali": 0} | options)
    return results, queries, targets


def _best_of_each_target(entry: bytes) -> bytes:
    """Keep each target's first line, as DNA has one for either strand."""
    best: dict[bytes, bytes] = {}
    for line in entry.splitlines(keepends=True):
        best.setdefault(line.partition(b"\t")[0], line)
    return b"".join(best.values())


def _aligned_pairs(query: str, target: str, pairs: Database, flags: Flags) -> Iterator[tuple[int, bytes]]:
    results, queries, targets = align_again(query, target, pairs, flags)
    entries, output = dict[int, bytes](), AlignmentOutput()
    output.has_cigars = True
    output.write_entries(results, queries, targets, entries.__setitem__)
    return ((key, _best_of_each_target(entries.get(key, b""))) for key in pairs.keys())  # noqa: SIM118


def _with_cigars(query: str, target: str, result: Database, flags: Flags) -> Iterator[tuple[int, bytes]]:
    computed = ResultHits(query, target, result, flags)
    for batch in alignments.batches(computed.places):
        lines = Alignments(result.path, list(result.entries_at(batch)))
        columns = [*lines.texts[:CIGAR], computed.column("cigar", lines)]
        for column, name in ((QSTART, "qstart"), (TSTART, "tstart")):  # A result may have -1 for these.
            columns[column] = [b"%d" % (int(start or 0) - 1) for start in computed.column(name, lines)]
        rows = [b"\t".join(row) + b"\n" if row[CIGAR] else b"" for row in zip(*columns, strict=True)]
        yield from ((key, b"".join(some)) for key, some in lines.by_entry(rows))


def traced_entries(query: str, target: str, result: Database, flags: Flags) -> Iterator[tuple[int, bytes]]:
    """Return the entries of any result as alignments with CIGARs."""
    trace = _with_cigars if result.kind == layout.ALIGNMENTS else _aligned_pairs
    return trace(query, target, result, flags)
