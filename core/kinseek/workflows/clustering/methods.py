"""A `Clusterer` has a method for each way to cluster.

In modes 0 and 2, a member gets its representative only through an alignment with it.
"""

import math
from collections.abc import Iterator

import numpy as np

from kinseek.base.report import count_phrase, log
from kinseek.config.settings import ClusterSettings
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array
from kinseek.plugin import Workers
from kinseek.plugin.ragged import run_starts, runs_by_size
from kinseek.store.encoded_records import EncodedRecords
from kinseek.workflows.clustering import by_shape, graphs
from kinseek.workflows.clustering.comparing import SKIP_SCREENING_SCORE, Comparer
from kinseek.workflows.clustering.graphs import BY_LENGTH, COMPONENTS, SET_COVER, UNASSIGNED, Edges
from kinseek.workflows.clustering.linear import Linear
from kinseek.workflows.clustering.regrouping import regrouped
from kinseek.workflows.clustering.sorting import map_by_key, stable_order

CANDIDATES = 20
"""This many candidates are aligned for each query in a step of the cascade."""
LINEAR_PASSES = 2
LENGTH_BANDS, _LEAST_BANDED_RESIDUES = 5, 1 << 21
GAP_SLACK = 0.9
"""Gaps let a pair meet the coverage although its lengths differ by this much more than the coverage allows."""
_HASHED_BYTES = 1 << 22
_IDENTITIES, _SENSITIVITIES = (0.2, 0.4, 0.8), (5.0, 4.2, 1.0)


def first_copies(encoded: EncodedRecords, workers: Workers) -> Array:
    """Return, for each record, the first record with the same residues, and the same coordinates if it has any."""
    copies, offsets = None, encoded.offsets
    names = [f"tracks/{name}" for name in encoded.manifest["tracks"]] + ["fields/ca"] * ("ca" in encoded.fields)
    for values in map(encoded.arrays.__getitem__, names):
        bounds = offsets * values[:1].nbytes
        equal = _first_equal(Spans(values.reshape(-1).view(np.uint8), bounds[:-1], bounds[1:]), workers)
        if copies is not None:
            _, first, places = np.unique(copies << 32 | equal, return_index=True, return_inverse=True)
            equal = first[places]
        copies = equal
    assert copies is not None
    return copies


def _first_equal(spans: Spans, workers: Workers) -> Array:
    """Return, for each span, the first with the same bytes. Equal spans have equal hashes, and so meet in one part."""
    runs = runs_by_size(spans.stops - spans.starts, _HASHED_BYTES)
    hashes = np.concatenate(workers.map(lambda run: spans.take(run).hashes(), runs))
    firsts = np.empty(len(hashes), np.int64)

    def compare(rows: Array) -> None:
        firsts[rows] = rows[SpanIndex(spans.take(rows), hashes[rows]).firsts]

    map_by_key(compare, hashes & np.iinfo(np.int64).max, workers)
    return firsts


def ranks_by_length(lengths: Array, workers: Workers) -> Array:
    """Return each record's position in the order of falling length."""
    ranks = np.empty(len(lengths), np.int64)
    ranks[stable_order(lengths.max() - lengths, workers)] = np.arange(len(lengths))
    return ranks


class Clusterer:
    """Each of the public methods clusters all targets, and returns the index of each record's representative."""

    def __init__(self, comparer: Comparer, mode: int, settings: ClusterSettings) -> None:
        self._comparer, self._mode, self._settings = comparer, mode, settings
        self._workers = comparer.workers
        self._ranks = ranks_by_length(comparer.lengths, self._workers)
        self._copies = first_copies(comparer.pipeline.targets, self._workers)
        search = comparer.pipeline.settings
        default_sensitivity = float(np.interp(search.min_seq_id, _IDENTITIES, _SENSITIVITIES))
        self._sensitivity = {**search.workflow_defaults, **search.given}.get("sensitivity") or default_sensitivity
        self._symmetric = (search.cov_mode in (0, 5) or not search.coverage) and by_shape.is_symmetric(search)
        # Copies stay out of the way until the end, and then follow their originals.
        self._representative_of = np.where(self._copies == np.arange(len(self._copies)), UNASSIGNED, self._copies)

    @property
    def _unassigned(self) -> Array:
        return np.flatnonzero(self._representative_of == UNASSIGNED)

    def _representatives(self, records: Array) -> Array:
        return records[self._representative_of[records] == records]

    def _allowed(self, edges: Edges) -> Edges:
        """Drop the edges that the mode forbids: by length, a representative is never shorter than its member."""
        return (
            edges.take(self._ranks[edges.representatives] < self._ranks[edges.members])
            if self._mode == BY_LENGTH
            else edges
        )

    def _verified(self, found: Edges) -> Edges:
        """Return the distinct, allowed edges among these that meet the thresholds."""
        return self._comparer.verified(self._allowed(found.distinct(self._workers)))

    def _linear_steps(self, records: Array, passes: int) -> None:
        """Run passes of linear clustering. Later ones use other k-mers, and move only records that are still alone."""
        for hash_seed in range(passes):
            settled = (
                np.bincount(
                    self._representative_of[records][self._representative_of[records] != UNASSIGNED],
                    minlength=len(self._representative_of),
                )
                > 1
            )
            rows = graphs.by_rank(self._representatives(records) if hash_seed else records, self._ranks)
            self._representative_of[rows] = Linear(self._comparer, rows, self._settings.kmer_per_seq, hash_seed).greedy(
                settled[rows]
            )
            log.debug("linear step: %s", count_phrase(len(self._representatives(records)), "cluster"))

    def _linear_edges(self) -> Edges:
        rows = graphs.by_rank(self._unassigned, self._ranks)
        edges = Linear(self._comparer, rows, self._settings.kmer_per_seq, 0).edges(np.arange(len(rows)))
        return Edges(rows[edges.representatives], rows[edges.members], edges.scores)

    def linear(self) -> Array:
        """Compare only the records that share a k-mer."""
        if self._mode == BY_LENGTH:
            self._linear_steps(self._unassigned, LINEAR_PASSES)
        else:
            graphs.assign(self._representative_of, self._linear_edges(), self._ranks, self._mode, self._workers)
        return self._representative_of[self._copies]

    def single_step(self) -> Array:
        """Search all records against all, once."""
        comparer, records = self._comparer, self._unassigned
        ratios = by_shape.length_ratios(comparer.pipeline.settings)
        found, last = comparer.candidates(records, records, self._sensitivity, ratios, 1 << 62)
        edges = self._verified(found)
        truncated = np.count_nonzero(comparer.scores(Edges(last >> 32, last & 0xFFFFFFFF, 0 * last))) * (
            len(records) > comparer.pipeline.context.max_seqs
        )
        who = count_phrase(int(truncated), "record")
        comparer.timer.report.warn(
            "filled_max_seqs",
            int(truncated),
            f"{who} filled --max-seqs with relatives, which may split clusters; raise it",
        )
        graphs.assign(self._representative_of, edges, self._ranks, self._mode, self._workers)
        return self._representative_of[self._copies]

    def cascade(self) -> Array:
        """Cluster linearly, and then cluster the representatives by searches of rising sensitivity."""
        if self._mode == COMPONENTS:  # Components need the edges of members too.
            return self.single_step()
        pipeline, records = self._comparer.pipeline, self._unassigned
        # Regrouping goes by identity, and compares rows of up to 32 letters on one strand.
        tracks = pipeline.context.tracks
        is_stackable = not (tracks[0].complements or any(track.is_wide for track in tracks))
        regroups = self._mode == SET_COVER and pipeline.settings.min_seq_id and is_stackable
        if regroups:
            self._comparer.keep_near_edges()
        self._cluster_unassigned()
        if regroups:
            self._representative_of = regrouped(
                self._comparer, self._representative_of[self._copies], self._ranks, records
            )
            log.debug("regrouped: %s", count_phrase(len(self._representatives(records)), "cluster"))
        return self._representative_of[self._copies]

    def _cluster_unassigned(self) -> None:
        representatives = self._representatives(np.arange(len(self._representative_of)))
        while len(self._unassigned):
            if len(representatives):
                self._join_representatives(representatives)
            if len(records := self._unassigned):
                self._cluster_in_steps(records)
                representatives = self._representatives(records)

    def _join_representatives(self, representatives: Array) -> None:
        """Search the representatives with the unassigned records, and assign those that meet the thresholds."""
        low, high = self._comparer.ratios
        found, _ = self._comparer.candidates(
            self._unassigned, representatives, self._sensitivity, (1 / high, 1 / low if low else math.inf), CANDIDATES
        )
        edges = self._verified(found.swapped())
        graphs.attach(self._representative_of, edges, self._ranks, self._workers)

    def _cluster_in_steps(self, records: Array) -> None:
        """Cluster these records, then their representatives, and so on. Members that fail in the end are unassigned."""
        representative_of, comparer = self._representative_of, self._comparer
        self._linear_steps(records, 1)
        checked, ratios = representative_of.copy(), (comparer.ratios[0] * GAP_SLACK, comparer.ratios[1] / GAP_SLACK)
        steps = np.linspace(self._sensitivity, 1, self._settings.cluster_steps if comparer.has_sensitivity else 1)
        for sensitivity in sorted(set(steps.tolist())):
            representatives = self._representatives(records)
            bands = list(self._length_bands(representatives, ratios))
            found = comparer.candidates_in_bands(bands, sensitivity, ratios, CANDIDATES)
            edges = self._both_ways(found) if self._symmetric else self._verified(found)
            merged = np.arange(len(representative_of))
            merged[representatives] = UNASSIGNED
            graphs.assign(merged, edges, self._ranks, self._mode, self._workers)
            representative_of[records] = merged[representative_of[records]]
            aligned = representatives[(self._ranks[merged] < self._ranks)[representatives] | (not self._symmetric)]
            checked[aligned] = merged[aligned]
            log.debug("-s %.1f: %s", sensitivity, count_phrase(len(self._representatives(records)), "cluster"))
        self._unassign_failing_members(records[representative_of[records] != checked[records]])

    def _length_bands(self, records: Array, ratios: tuple[float, float]) -> Iterator[tuple[Array, Array]]:
        """Yield runs of records of similar length, each with the only records that are worth searching for them."""
        lengths = self._comparer.lengths[records]
        by_length, total = stable_order(lengths, self._workers), int(lengths.sum())
        banded = self._symmetric and ratios[0] > 0.5 and total > _LEAST_BANDED_RESIDUES
        for run in runs_by_size(lengths[by_length], total // LENGTH_BANDS + 1 if banded else total + 1):
            band = lengths[by_length[run]]
            # A symmetric pair is aligned from its longer record, so no band needs to search a longer one.
            fitting = (lengths >= band[0] * ratios[0]) & (lengths <= band[-1]) if banded else lengths > 0
            yield np.sort(records[by_length[run]]), records[fitting]

    def _both_ways(self, found: Edges) -> Edges:
        """Align each pair once, from its longer record, and return the edges that pass in both directions.

        If the shorter record comes to represent the pair, that direction is checked later.
        """
        both = Edges.join([found, found.swapped()])
        edges = self._comparer.verified(
            both.take(self._ranks[both.representatives] < self._ranks[both.members]).distinct(self._workers)
        )
        return self._allowed(Edges.join([edges, edges.swapped()]))

    def _unassign_failing_members(self, members: Array) -> None:
        members = members[self._representative_of[members] != members]
        scores = self._comparer.scores(
            Edges(self._representative_of[members], members, np.full(len(members), SKIP_SCREENING_SCORE))
        )
        self._representative_of[members[scores == 0]] = UNASSIGNED

    def update(self, groups: Array, was_representative: Array) -> tuple[Array, Array]:
        """Keep the earlier clusters, and add the new records to them or to new ones.

        `groups` has each record's earlier cluster or -1, and `was_representative` tells whether it represented that.
        Return each record's representative, and the earlier cluster that each record now represents, or -1.
        """
        known = np.flatnonzero(groups >= 0)
        known = known[np.lexsort((self._ranks[known], ~was_representative[known], groups[known]))]
        starts = run_starts(groups[known])
        leaders, continued = known[starts], np.full(len(groups), -1)
        continued[leaders] = groups[leaders]
        # A copy follows its first known twin, and a known record stays where it is.
        originals, known_copies = self._copies, np.arange(len(groups))
        known_copies[self._copies[known[::-1]]] = known[::-1]
        self._copies = np.where(groups >= 0, np.arange(len(groups)), known_copies[self._copies])
        self._representative_of = np.where(self._copies == np.arange(len(groups)), UNASSIGNED, self._copies)
        self._representative_of[known] = leaders.repeat(np.diff(starts, append=len(known)))
        self._unassign_failing_members(known[originals[known] != originals[self._representative_of[known]]])
        self._cluster_unassigned()
        return self._representative_of[self._copies], continued
