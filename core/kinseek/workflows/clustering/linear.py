"""This clusters in linear time, as Linclust does (Steinegger and Soeding 2018).

Records that share one of their lowest-hash k-mers are compared with the longest among them, their centre. Here a row is
the index of a record in the order of falling length.
"""

import math
from typing import NamedTuple

import numpy as np

from kinseek.base.memory import MemoryBudget
from kinseek.jit import Array, kernel, simd
from kinseek.plugin import Segments, Track, Workers
from kinseek.plugin.ragged import runs_by_size
from kinseek.workflows.clustering import graphs
from kinseek.workflows.clustering.comparing import SKIP_SCREENING_SCORE, Comparer
from kinseek.workflows.clustering.graphs import UNASSIGNED, Edges
from kinseek.workflows.clustering.sorting import row_runs

LETTER_GROUPS = 13
EXTRA_NATS, MAX_NATS, KEPT_SHARE = 3, 33, 0.2
"""A k-mer is this many nats rarer than one chance match in the input.

At high identities it is longer, up to `MAX_NATS`, as long as `KEPT_SHARE` of the k-mers are conserved.
"""
GREEDY_ROUNDS = 24
NONE, _PUT_OFF = -1, -2
HASHED = 1 << 62
"""This bit is set in a hash, to tell it from the row that later takes its place."""
_MIX, _REMIX = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D
_BINS, _SLOT_BYTES, _AHEAD = 4096, 12, 16
"""A hash's bin is its lowest bits. Equal hashes are in one bin, so threads can work on different bins."""
_BLOCK_CELLS = 1 << 16
"""A block of the table has at most this many cells, so that 16 bits can number them."""
_BLOCK_RESIDUES = (1 << 17, 1 << 22)
_FEWEST_GROUP_HASHES, _GROUPS = 1 << 15, 256
"""The bins are looked through in this many groups, unless those would be tiny, or too large for the memory."""


class KmerShape(NamedTuple):
    """This says how k-mers of `length` letters are packed into integers, with `bits` bits for each letter."""

    digits: Array
    """This gives each code's letter group, or a negative number for letters that no k-mer may have."""
    complements: Array
    """This gives each letter group's partner on the other strand. It is empty if there is no other strand."""
    bits: int
    length: int
    hash_seed: int


def choose_kmer_shape(track: Track, residues: int, identity: float, hash_seed: int) -> KmerShape:
    """Choose k for an input of this many residues and for this least identity."""
    groups, digits = track.groups(LETTER_GROUPS), np.full(track.code_bits + 1, -1)
    for digit, group in enumerate(groups):
        digits[group] = digit
    partners = [digits[track.letters.index(track.complements[group[0]])] for group in groups if track.complements]
    nats = -math.log(min(0.9, sum(track.frequencies[group].sum() ** 2 for group in groups)))
    surviving = math.log(KEPT_SHARE) / math.log(min(max(identity, 0.01), 0.999))
    rare = (math.log(residues) + EXTRA_NATS) / nats
    length = round(max(rare, min(MAX_NATS / nats, surviving)))
    bits = max(1, len(groups) - 1).bit_length()
    return KmerShape(digits, np.array(partners, np.int64), bits, min(length, 62 // bits), hash_seed)


@kernel
def _lowest_hashes(codes: Array, offsets: Array, records: Array, kmer: KmerShape, table: Array) -> None:
    """Fill each record's row of `table` with the lowest distinct hashes of its k-mers, padded with NONE."""
    width, top = len(table) // len(records), kmer.bits * (kmer.length - 1)
    mask = (1 << kmer.bits * kmer.length) - 1
    for row in range(len(records)):
        lowest, count = table[row * width : (row + 1) * width], 0
        forward = backward = known = 0
        largest_kept = HASHED
        for at in range(offsets[records[row]], offsets[records[row] + 1]):
            digit = kmer.digits[codes[at] & (len(kmer.digits) - 1)]
            if digit < 0:
                known = 0
                continue
            forward, known = (forward << kmer.bits | digit) & mask, known + 1
            value = forward
            if len(kmer.complements):
                backward = backward >> kmer.bits | kmer.complements[digit] << top
                value = min(forward, backward)
            value = (value + kmer.hash_seed + 1) * _MIX
            value = (value ^ value >> 29) * _REMIX
            value = (value ^ value >> 32) & (HASHED - 1)
            if value < largest_kept and known >= kmer.length:
                value, place = value | HASHED, 0
                for other in range(count):
                    place += lowest[other] < value
                if place < count and lowest[place] == value:
                    continue
                count = min(count + 1, width)
                for other in range(count - 1, place, -1):
                    lowest[other] = lowest[other - 1]
                lowest[place] = value
                if count == width:
                    largest_kept = lowest[width - 1] - HASHED
        for place in range(count, width):
            lowest[place] = NONE


class _Blocks(NamedTuple):
    """The table of hashes is cut into blocks of rows. For a while, each holds its hashes sorted by bin."""

    first_rows: Array
    bin_offsets: Array
    """This has a row for each block, which tells where in the block each bin starts, and where the last one ends."""
    cells: Array
    """This has the shape of the table, and tells which cell of its block each sorted hash came from."""


@kernel
def _sort_by_bin(hashes: Array, offsets: Array, cells: Array, block: Array) -> None:
    """Copy the hashes to the block, bin by bin, and in their order within each. `offsets` must be zeros."""
    for cell in range(len(hashes)):
        offsets[hashes[cell] & (_BINS - 1)] += hashes[cell] != NONE
    for number in range(_BINS):
        offsets[number + 1] += offsets[number]
    for cell in range(len(hashes) - 1, -1, -1):
        if hashes[cell] != NONE:
            place = offsets[hashes[cell] & (_BINS - 1)] - 1
            offsets[hashes[cell] & (_BINS - 1)], block[place], cells[place] = place, hashes[cell], cell


@kernel
def _find_centres(
    table: Array,
    blocks: _Blocks,
    lengths: Array,
    least_ratio: float,
    bins: tuple[int, int],
    keys: Array,
    centres: Array,
) -> None:
    """Replace the hashes in these bins by the first row that has the same one, and is not too long."""
    width, mask = len(table) // len(lengths), len(keys) - 1
    for block in range(len(blocks.first_rows)):
        first_row, offsets = blocks.first_rows[block], blocks.bin_offsets[block * (_BINS + 1) :]
        start, stop = first_row * width + offsets[bins[0]], first_row * width + offsets[bins[1]]
        for at in range(start, stop):
            ahead, value = table[min(at + _AHEAD, stop - 1)], table[at]
            simd.prefetch(keys, ahead // _BINS & mask)
            simd.prefetch(centres, ahead // _BINS & mask)
            row, slot = first_row + blocks.cells[at] // width, value // _BINS & mask
            while keys[slot] and keys[slot] != value:
                slot = (slot + 1) & mask
            if keys[slot] and lengths[row] >= least_ratio * lengths[centres[slot]]:
                table[at] = centres[slot]
            else:
                keys[slot], centres[slot], table[at] = value, row, NONE


@kernel
def _return_to_cells(centres: Array, cells: Array, block: Array) -> None:
    for cell in range(len(block)):
        block[cell] = NONE
    for place in range(len(centres)):
        block[cells[place]] = centres[place]


def centres_of(
    targets: Segments,
    track: int,
    records: Array,
    kmer: KmerShape,
    width: int,
    least_ratio: float,
    workers: Workers,
    memory: MemoryBudget,
) -> Array:
    """Return an array of shape (records, width) with earlier rows that share a k-mer with each row, or NONE. The
    `records` must be sorted by falling length.
    """
    table, lengths = memory.empty((len(records), width), np.int64), targets.lengths[records]
    residues = int(np.clip(lengths.sum() // (4 * workers.threads), *_BLOCK_RESIDUES))
    runs = runs_by_size(lengths, residues, _BLOCK_CELLS // width)
    blocks = _Blocks(
        np.array([run.start for run in runs], np.int64),
        memory.empty((len(runs), _BINS + 1), np.uint32),
        memory.empty(table.shape, np.uint16),
    )

    def fill(block: int) -> None:
        run, hashes = runs[block], np.empty_like(table[runs[block]])
        _lowest_hashes(targets.codes[track], targets.offsets, records[run], kmer, hashes)
        blocks.bin_offsets[block] = 0
        _sort_by_bin(hashes, blocks.bin_offsets[block], blocks.cells[run], table[run])

    def look_through(bins: slice) -> None:
        slots = 1 << (3 * min(int(counts[bins].sum()), 1 << kmer.bits * kmer.length) // 2 + 1).bit_length()
        keys, centres = np.zeros(slots, np.int64), np.empty(slots, np.uint32)
        _find_centres(table, blocks, lengths, least_ratio, (bins.start, bins.stop), keys, centres)

    def restore(block: int) -> None:
        run, count = runs[block], blocks.bin_offsets[block, -1]
        _return_to_cells(table[run].reshape(-1)[:count].copy(), blocks.cells[run], table[run])

    workers.map(fill, range(len(runs)))
    counts = np.diff(blocks.bin_offsets.sum(axis=0, dtype=np.int64))
    fitting = memory.room() // (2 * workers.threads * 3 * _SLOT_BYTES)
    workers.map(look_through, runs_by_size(counts, min(fitting, max(_FEWEST_GROUP_HASHES, table.size // _GROUPS))))
    workers.map(restore, range(len(runs)))
    return table


def next_centres(
    table: Array, rows: Array, representative_of: Array, lengths: Array, ratios: tuple[float, float], workers: Workers
) -> Array:
    """Return what `_choose_next_centres` chooses when it takes these rows in order.

    A row depends on earlier ones only through its unassigned centres, so those without any are shared among threads.
    """
    chosen = np.empty(len(rows), np.int64)
    workers.map(
        lambda run: _choose_next_centres(table, rows[run], representative_of, lengths, ratios, False, chosen[run]),
        row_runs(len(rows)),
    )
    rest = np.flatnonzero(chosen == _PUT_OFF)
    chosen_later = np.empty(len(rest), np.int64)
    _choose_next_centres(table, rows[rest], representative_of, lengths, ratios, True, chosen_later)
    chosen[rest] = chosen_later
    return chosen


def _has_unassigned(centres: Array, representative_of: Array) -> bool:
    found = False
    for at in range(len(centres)):
        found |= centres[at] >= 0 and representative_of[centres[at]] == UNASSIGNED
    return found


@kernel
def _choose_next_centres(
    table: Array,
    rows: Array,
    representative_of: Array,
    lengths: Array,
    ratios: tuple[float, float],
    is_in_order: bool,
    chosen: Array,
) -> None:
    """Choose for each unassigned row the representative that most of its centres belong to.

    A row that has none left becomes a representative. A centre that has joined a cluster is replaced by its
    representative, and a centre that was tried by `-2 - centre`.
    """
    width = len(table) // len(representative_of)
    for index in range(len(rows)):
        row = rows[index]
        centres, best, most, waiting = table[row * width : (row + 1) * width], NONE, 0, False
        if not is_in_order and _has_unassigned(centres, representative_of):
            chosen[index] = _PUT_OFF
            continue
        for at in range(width):
            if centres[at] >= 0 and representative_of[centres[at]] != UNASSIGNED:
                centres[at] = representative_of[centres[at]]
                if not ratios[0] <= lengths[row] / lengths[centres[at]] <= ratios[1]:
                    centres[at] = NONE
        for at in range(width):
            centre, votes, tried = centres[at], 0, 0
            if centre < 0 or centre == best:
                continue
            for other in range(width):
                votes, tried = votes + (centres[other] == centre), tried + (centres[other] == -2 - centre)
            if tried:
                centres[at] = -2 - centre
            elif representative_of[centre] == UNASSIGNED:
                waiting = True
            elif votes > most:
                best, most = centre, votes
        for at in range(width if best >= 0 else 0):
            centres[at] = -2 - best if centres[at] == best else centres[at]
        chosen[index] = best
        if best < 0 and not waiting:
            representative_of[row] = row


class Linear:
    def __init__(self, comparer: Comparer, records: Array, width: int, hash_seed: int) -> None:
        """Find the centres of the `records`, which are sorted by falling length, from `width` k-mers of each."""
        pipeline, self._comparer, self._records = comparer.pipeline, comparer, records
        context, self._lengths = pipeline.context, comparer.lengths[records]
        track = context.alphabet.seed_track
        kmer = choose_kmer_shape(
            context.tracks[track], int(self._lengths.sum()), pipeline.settings.min_seq_id, hash_seed
        )
        with comparer.timer.timing("k-mers"):
            self._table = centres_of(
                context.targets, track, records, kmer, width, comparer.ratios[0], context.workers, pipeline.memory
            )

    def _verified(self, centres: Array, rows: Array) -> Edges:
        scores = self._comparer.scores(
            Edges(self._records[centres], self._records[rows], np.full(len(rows), SKIP_SCREENING_SCORE))
        )
        return Edges(centres, rows, scores).take(scores > 0)

    def edges(self, rows: Array) -> Edges:
        """Align these rows with all the centres that they have left, and return the edges, between rows, that pass."""
        parts = []
        for some in np.array_split(rows, len(rows) // (1 << 16) + 1):
            centres = np.sort(self._table[some], axis=1)
            places, columns = np.nonzero((centres >= 0) & (np.diff(centres, axis=1, prepend=NONE) > 0))
            parts.append(self._verified(centres[places, columns], some[places]))
        return Edges.join(parts)

    def greedy(self, settled: Array) -> Array:
        """Return the record that represents each row.

        The `settled` rows are representatives already. A row is aligned only with representatives, and only until one
        takes it: about once, in redundant data.
        """
        representative_of = np.where(settled, np.arange(len(settled)), UNASSIGNED)
        rows, ratios, workers = np.arange(len(settled)), self._comparer.ratios, self._comparer.workers
        for _ in range(GREEDY_ROUNDS):
            rows = rows[representative_of[rows] == UNASSIGNED]
            chosen = next_centres(self._table, rows, representative_of, self._lengths, ratios, workers)
            joined = self._verified(chosen[chosen >= 0], rows[chosen >= 0])
            representative_of[joined.members] = joined.representatives
        # What is left are long chains of rows that each wait for the one before.
        graphs.assign(
            representative_of,
            self.edges(np.flatnonzero(representative_of == UNASSIGNED)),
            np.arange(len(representative_of)),
            graphs.BY_LENGTH,
            workers,
        )
        return self._records[representative_of]
