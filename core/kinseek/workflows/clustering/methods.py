"""The ways to cluster. In modes 0 and 2, a member gets its representative only through an alignment with it."""

import math
from collections.abc import Iterator

import numpy as np

from kinseek.base.report import count_phrase, log
from kinseek.config.settings import ClusterSettings
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array
from kinseek.plugin.ragged import run_starts
from kinseek.store.encoded_records import EncodedRecords
from kinseek.workflows.clustering import graphs
from kinseek.workflows.clustering.comparing import SKIP_SCREENING_SCORE, Comparer, split_by_size
from kinseek.workflows.clustering.graphs import BY_LENGTH, COMPONENTS, OPEN, SET_COVER, Edges
from kinseek.workflows.clustering.linear import Linear
from kinseek.workflows.clustering.regrouping import regrouped

CANDIDATES = 20
"""Aligned for each query in a step of the cascade."""
LINEAR_PASSES = 2
LENGTH_BANDS, _LEAST_BANDED_RESIDUES = 5, 1 << 21
GAP_SLACK = 0.9
"""Gaps let a pair meet the coverage although its lengths differ by this much more than the coverage allows."""
_IDENTITIES, _SENSITIVITIES = (0.2, 0.4, 0.8), (5.0, 4.2, 1.0)
_ANY_RATIO = (0.0, math.inf)


def first_copies(encoded: EncodedRecords) -> Array:
    """For each record, the first with the same residues, and the same coordinates if it has any."""
    copies, offsets = None, encoded.offsets
    names = [f"tracks/{name}" for name in encoded.manifest["tracks"]] + ["fields/ca"] * ("ca" in encoded.fields)
    for values in map(encoded.arrays.__getitem__, names):
        bounds = offsets * values[:1].nbytes
        equal = SpanIndex(Spans(values.reshape(-1).view(np.uint8), bounds[:-1], bounds[1:])).firsts
        if copies is not None:
            _, first, places = np.unique(copies << 32 | equal, return_index=True, return_inverse=True)
            equal = first[places]
        copies = equal
    assert copies is not None
    return copies


def ranks_by_length(lengths: Array) -> Array:
    ranks = np.empty(len(lengths), np.int64)
    ranks[np.argsort(-lengths, kind="stable")] = np.arange(len(lengths))
    return ranks


class Clusterer:
    def __init__(self, comparer: Comparer, mode: int, settings: ClusterSettings) -> None:
        self._comparer, self._mode, self._settings = comparer, mode, settings
        self._ranks, self._copies = ranks_by_length(comparer.lengths), first_copies(comparer.pipeline.targets)
        search = comparer.pipeline.settings
        default_sensitivity = float(np.interp(search.min_seq_id, _IDENTITIES, _SENSITIVITIES))
        self._sensitivity = search.given.get("sensitivity") or default_sensitivity
        self._symmetric = search.cov_mode in (0, 5) or not search.coverage
        # Copies stay out of the way until the end, and then follow their originals.
        self._owners = np.where(self._copies == np.arange(len(self._copies)), OPEN, self._copies)

    @property
    def _open(self) -> Array:
        return np.flatnonzero(self._owners == OPEN)

    def _representatives(self, records: Array) -> Array:
        return records[self._owners[records] == records]

    def _by_rank(self, records: Array) -> Array:
        return records[np.argsort(self._ranks[records])]

    def _allowed(self, edges: Edges) -> Edges:
        return (
            edges.take(self._ranks[edges.representatives] < self._ranks[edges.members])
            if self._mode == BY_LENGTH
            else edges
        )

    def _linear_steps(self, records: Array, passes: int) -> None:
        """Later passes have other k-mers, and move only records that are alone."""
        for salt in range(passes):
            settled = np.bincount(self._owners[records][self._owners[records] != OPEN], minlength=len(self._owners)) > 1
            rows = self._by_rank(self._representatives(records) if salt else records)
            self._owners[rows] = Linear(self._comparer, rows, self._settings.kmer_per_seq, salt).greedy(settled[rows])
            log.debug("linear step: %s", count_phrase(len(self._representatives(records)), "cluster"))

    def _linear_edges(self) -> Edges:
        rows = self._by_rank(self._open)
        edges = Linear(self._comparer, rows, self._settings.kmer_per_seq, 0).edges(np.arange(len(rows)))
        return Edges(rows[edges.representatives], rows[edges.members], edges.scores)

    def linear(self) -> Array:
        if self._mode == BY_LENGTH:
            self._linear_steps(self._open, LINEAR_PASSES)
        else:
            graphs.assign(self._owners, self._linear_edges(), self._ranks, self._mode)
        return self._owners[self._copies]

    def single_step(self) -> Array:
        comparer, records = self._comparer, self._open
        found, last = comparer.candidates(records, records, self._sensitivity, _ANY_RATIO, 1 << 62)
        edges = comparer.verified(self._allowed(found.distinct()))
        crowded = np.count_nonzero(comparer.scores(Edges(last >> 32, last & 0xFFFFFFFF, 0 * last))) * (
            len(records) > comparer.pipeline.context.max_seqs
        )
        who = count_phrase(int(crowded), "record")
        comparer.timer.report.warn(
            "filled_max_seqs",
            int(crowded),
            f"{who} filled --max-seqs with relatives, which may split clusters; raise it",
        )
        graphs.assign(self._owners, edges, self._ranks, self._mode)
        return self._owners[self._copies]

    def cascade(self) -> Array:
        if self._mode == COMPONENTS:  # Components need the edges of members too.
            return self.single_step()
        pipeline, records = self._comparer.pipeline, self._open
        # Regrouping goes by identity, and compares rows on one strand.
        regroups = (
            self._mode == SET_COVER and pipeline.settings.min_seq_id and not pipeline.context.tracks[0].complements
        )
        if regroups:
            self._comparer.keep_near_edges()
        self._cluster_open_records()
        if regroups:
            self._owners = regrouped(self._comparer, self._owners[self._copies], self._ranks, records)
            log.debug("regrouped: %s", count_phrase(len(self._representatives(records)), "cluster"))
        return self._owners[self._copies]

    def _cluster_open_records(self) -> None:
        representatives = self._representatives(np.arange(len(self._owners)))
        while len(self._open):
            if len(representatives):
                self._join(representatives)
            if len(records := self._open):
                self._merge(records)
                representatives = self._representatives(records)

    def _join(self, representatives: Array) -> None:
        """Open records search the representatives, and are then aligned with them."""
        low, high = self._comparer.ratios
        found, _ = self._comparer.candidates(
            self._open, representatives, self._sensitivity, (1 / high, 1 / low if low else math.inf), CANDIDATES
        )
        graphs.attach(self._owners, self._comparer.verified(self._allowed(found.swapped().distinct())), self._ranks)

    def _merge(self, records: Array) -> None:
        """Cluster these, then their representatives, and so on. Members that do not fit in the end are open again."""
        owners, comparer = self._owners, self._comparer
        self._linear_steps(records, 1)
        checked, ratios = owners.copy(), (comparer.ratios[0] * GAP_SLACK, comparer.ratios[1] / GAP_SLACK)
        steps = np.linspace(self._sensitivity, 1, self._settings.cluster_steps if comparer.has_sensitivity else 1)
        for sensitivity in sorted(set(steps.tolist())):
            representatives = self._representatives(records)
            found = Edges.join(
                [
                    comparer.candidates(queries, targets, sensitivity, ratios, CANDIDATES)[0]
                    for queries, targets in self._length_bands(representatives, ratios)
                ]
            )
            edges = self._both_ways(found) if self._symmetric else comparer.verified(self._allowed(found.distinct()))
            merged = np.arange(len(owners))
            merged[representatives] = OPEN
            graphs.assign(merged, edges, self._ranks, self._mode)
            owners[records] = merged[owners[records]]
            aligned = representatives[(self._ranks[merged] < self._ranks)[representatives] | (not self._symmetric)]
            checked[aligned] = merged[aligned]
            log.debug("-s %.1f: %s", sensitivity, count_phrase(len(self._representatives(records)), "cluster"))
        self._reopen_misfits(records[owners[records] != checked[records]])

    def _length_bands(self, records: Array, ratios: tuple[float, float]) -> Iterator[tuple[Array, Array]]:
        """Yield runs of records of similar length, each with the only records that are worth searching for them."""
        lengths, by_length = self._comparer.lengths[records], np.argsort(self._comparer.lengths[records], kind="stable")
        total = int(lengths.sum())
        banded = self._symmetric and ratios[0] > 0.5 and total > _LEAST_BANDED_RESIDUES
        for run in split_by_size(lengths[by_length], total // LENGTH_BANDS + 1 if banded else total + 1):
            band = lengths[by_length[run]]
            # A symmetric pair is aligned from its longer record, so no band needs to search a longer one.
            fitting = (lengths >= band[0] * ratios[0]) & (lengths <= band[-1]) if banded else lengths > 0
            yield np.sort(records[by_length[run]]), records[fitting]

    def _both_ways(self, found: Edges) -> Edges:
        """A pair is aligned from its longer record. If the shorter comes to represent it, that is checked later."""
        both = Edges.join([found, found.swapped()])
        edges = self._comparer.verified(
            both.take(self._ranks[both.representatives] < self._ranks[both.members]).distinct()
        )
        return self._allowed(Edges.join([edges, edges.swapped()]))

    def _reopen_misfits(self, members: Array) -> None:
        members = members[self._owners[members] != members]
        scores = self._comparer.scores(
            Edges(self._owners[members], members, np.full(len(members), SKIP_SCREENING_SCORE))
        )
        self._owners[members[scores == 0]] = OPEN

    def update(self, groups: Array, led: Array) -> tuple[Array, Array]:
        """`groups` has each record's earlier cluster or -1, and `led` whether it was its representative.

        Returns the owners, and for each record the earlier cluster that it now represents, or -1.
        """
        known = np.flatnonzero(groups >= 0)
        known = known[np.lexsort((self._ranks[known], ~led[known], groups[known]))]
        starts = run_starts(groups[known])
        leaders, continued = known[starts], np.full(len(groups), -1)
        continued[leaders] = groups[leaders]
        # A copy follows its first known twin, and a known record stays where it is.
        originals, twins = self._copies, np.arange(len(groups))
        twins[self._copies[known[::-1]]] = known[::-1]
        self._copies = np.where(groups >= 0, np.arange(len(groups)), twins[self._copies])
        self._owners = np.where(self._copies == np.arange(len(groups)), OPEN, self._copies)
        self._owners[known] = leaders.repeat(np.diff(starts, append=len(known)))
        self._reopen_misfits(known[originals[known] != originals[self._owners[known]]])
        self._cluster_open_records()
        return self._owners[self._copies], continued
