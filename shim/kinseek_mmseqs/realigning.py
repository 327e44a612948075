"""Some outputs need more than a result's lines hold. Its pairs are then aligned again."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

import kinseek
from kinseek import plugin
from kinseek.jit import Array
from kinseek_mmseqs import alignments, layout
from kinseek_mmseqs.alignments import QEND, QSTART, TARGET, TEND, TSTART, Alignments
from kinseek_mmseqs.comparing import Sequences, align_listed, options_for
from kinseek_mmseqs.reading import Database, whole_database
from kinseek_mmseqs.result_output import AlignmentOutput

_OPERATIONS = {b"M": plugin.Alignments.MATCH, b"I": plugin.Alignments.INSERTION, b"D": plugin.Alignments.DELETION}


def _stored_aligner(result: Database, query_keys: Array, target_keys: Array) -> type[plugin.Aligner]:
    """Return an aligner that gives each pair the alignment in the result, which may be TM-align's or Foldseek's."""

    def stored(key: int) -> dict[int, tuple[list[int], list[int]]]:
        lines = Alignments(result.path, [(key, result[key])])
        rows = zip(*map(lines.integers, (TARGET, QSTART, QEND, TSTART, TEND)), lines.cigars, strict=True)
        return {
            target: ([i, m + 1, j, n + 1], [size << 2 | _OPERATIONS[step] for size, step in alignments.runs_of(cigar)])
            for target, i, m, j, n, cigar in reversed(list(rows))
        }

    class StoredAligner(plugin.Aligner):
        name = "stored"

        def align(
            self, profiles: plugin.Profiles, pairs: plugin.Pairs, min_scores: Array, context: plugin.SearchContext
        ) -> plugin.Alignments:
            return context.kernels.align(profiles, pairs, context.gaps, min_scores)

        def realign(self, hits: plugin.HitTable, context: plugin.SearchContext) -> plugin.Alignments:
            queries, targets = query_keys[hits.column("qindex")].tolist(), target_keys[hits.column("tindex")].tolist()
            by_query = {key: stored(key) for key in set(queries)}
            found = [by_query[query][target] for query, target in zip(queries, targets, strict=True)]
            return replace(
                hits.alignments,
                boxes=np.array([box for box, _ in found], np.int64).reshape(-1, 4),
                runs=np.array([run for _, runs in found for run in runs], np.uint32),
                run_offsets=np.array(list(accumulate((len(runs) for _, runs in found), initial=0))),
            )

    return StoredAligner


def realign(
    query: str, target: str, result: Database, flags: Sequence[str]
) -> tuple[kinseek.Results, Sequences, Sequences]:
    """Return a hit for each pair of the result, and the databases of the queries and the targets."""
    queries, targets = Sequences(query), Sequences(whole_database(target))
    options: dict[str, Any] = options_for(kinseek.align_pairs, flags, queries, targets)
    if layout.NUCLEOTIDES in (queries.kind, targets.kind):
        # Their frames and strands have many chance alignments, so the result's own E-values must set a limit.
        batches = (
            Alignments(result.path, list(result.entries_at(some))) for some in alignments.batches(result.places())
        )
        options["evalue"] = 1000 * max([1e-6, *(max(each.evalues, default=0) for each in batches)])
    elif result.kind == layout.ALIGNMENTS and alignments.has_cigars(result):
        options.pop("alt_ali", None)
        options |= {"evalue": math.inf, "aligner": _stored_aligner(result, queries.record_keys, targets.record_keys)}
    else:
        options["evalue"] = math.inf
    return align_listed(queries, target, result, options)[0], queries, targets


def traced_entries(query: str, target: str, result: Database, flags: Sequence[str]) -> Iterator[tuple[int, bytes]]:
    """Return the entries of any result as alignments with CIGARs."""
    if result.kind == layout.ALIGNMENTS and alignments.has_cigars(result):
        return iter(result)
    (results, queries, targets), entries, output = realign(query, target, result, flags), {}, AlignmentOutput()
    output.has_cigars = True
    output.write_entries(results, queries, targets, lambda key, entry: entries.update({key: entry}) if entry else None)
    return ((key, entries.get(key, b"")) for key in result.keys())  # noqa: SIM118


class ComputedColumns:
    """This gives the lines of a result the columns that only kinseek's core can compute. Ask by rising key."""

    def __init__(self, query: str, target: str, result: Database, flags: Sequence[str]) -> None:
        results, queries, targets = realign(query, target, result, flags)
        self._results = zip(queries.record_keys.tolist(), results, strict=True)
        self._result, self._target_keys = result.path, targets.record_keys
        self._latest: tuple[Alignments | None, list[kinseek.Hit]] = None, []

    def _hits(self, lines: Alignments) -> list[kinseek.Hit]:
        by_pair: dict[tuple[int, int], list[kinseek.Hit]] = {}
        last = max(lines.queries, default=-1)
        for key, found in self._results if last >= 0 else ():
            for hit in found.hits:
                by_pair.setdefault((key, int(self._target_keys[hit.tindex])), []).append(hit)
            if key >= last:
                break
        hits = []
        for query, target, i, j in zip(lines.queries, *map(lines.integers, (TARGET, QEND, TEND)), strict=True):
            if (query, target) not in by_pair:
                raise kinseek.InputError(f"{self._result}, entry {query}: the target {target} cannot be aligned again")
            hits.append(min(by_pair[query, target], key=lambda hit: abs(hit.qend - 1 - i) + abs(hit.tend - 1 - j)))
        return hits

    def column(self, name: str, lines: Alignments) -> list[bytes]:
        if self._latest[0] is not lines:
            self._latest = lines, self._hits(lines)
        try:
            values = [getattr(hit, name) for hit in self._latest[1]]
        except AttributeError as error:
            raise kinseek.OptionError(f"--format-output: {error}") from None
        return [(f"{value:.3f}" if isinstance(value, float) else str(value)).encode() for value in values]
