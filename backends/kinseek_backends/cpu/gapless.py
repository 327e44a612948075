"""The gapless scan holds a tile of query positions in registers, and streams the targets past it.

One load and one saturating add advance a register by two target letters, from a table of all letter pairs, and the
maximum is taken every second step. Cells hold score - 128, so the add also clamps at zero. A score that may have been
clamped at 255 is computed again in 32 bits, so strong hits keep their order.
"""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, aligned_empty, kernel, simd
from kinseek.plugin import CODE_BITS, MASK_BIT, RANK_SCALE, Pairs, Profiles, Segments, Track, Workers
from kinseek_backends.cpu import gapless_layout
from kinseek_backends.cpu.gapless_layout import Tiles, Transposed

ZERO = -128
TARGET_BITS = 32
LAST_TARGET = (1 << TARGET_BITS) - 1
_BLOCK_RESIDUES = (1 << 16, 1 << 21)
_BLOCK_CELLS = 1 << 31
_CHUNK_PAIRS = 1 << 20
_MOST_BLOCKS = 16
_EXACT_REGISTERS = 4


class _Chunk(NamedTuple):
    """A chunk is a run of targets, each padded with blanks to a multiple of four letters."""

    steps: tuple[Array, ...]
    """These are the pairs of letters in each track, as `first letter * letters + second letter`."""
    offsets: Array
    bonuses: Array
    first_target: int
    blocks: Array
    """The chunk is scanned in blocks that fit the cache, which begin and end at these of its targets."""


class _Ranking(NamedTuple):
    heaps: Array
    """Each query has a min-heap of `keep` keys, which hold the rank above the inverted target index. 0 is an empty key.
    """
    keep: int
    min_score: int
    overflow_score: int
    """From here up, an 8-bit score may have been clamped."""


def top_targets(
    profiles: Profiles,
    targets: Segments,
    tracks: Sequence[Track],
    workers: Workers,
    bonuses: Array,
    keep: int,
    min_score: int,
    masked: bool,
) -> Pairs:
    """Return each query's `keep` best targets, as `Kernels.top_gapless` defines them."""
    keep, lanes = min(keep, len(targets)), simd.register_bytes()
    if not keep or not len(profiles):
        return Pairs.join([])
    scores = gapless_layout.with_blank_letter(profiles, max(len(track.letters) for track in tracks))
    registers = gapless_layout.best_register_count(profiles.lengths)
    tiles = gapless_layout.tile(scores, profiles.offsets, registers)
    transposed = gapless_layout.transpose(scores, profiles.offsets, _EXACT_REGISTERS * lanes // 4 + 8)
    letter_of = np.stack([_letter_table(track, masked) for track in tracks])
    worst_step = 2 * int(scores.min(axis=(0, 2)).sum())
    ranking = _Ranking(np.zeros((len(profiles), keep), np.int64), keep, min_score, 255 + worst_step)
    ranking_lock = threading.Lock()

    def scan_chunk(bounds: Array) -> None:
        first, stop = int(bounds[0]), int(bounds[-1])
        offsets = targets.offsets[first : stop + 1]
        capacity = int(offsets[-1] - offsets[0]) // 2 + 2 * len(offsets)
        steps = tuple(np.empty(capacity, np.uint16) for _ in tracks)
        chunk = _Chunk(steps, np.empty_like(offsets), bonuses[first:stop], first, bounds - first)
        _pair_letters(targets.codes, offsets, letter_of, tiles.letters, chunk)
        table = aligned_empty(len(tracks) * tiles.letters**2 * registers * lanes, np.int8)
        edges = aligned_empty(2 * (capacity + 4 * lanes), np.int8)
        found = np.zeros((len(profiles), stop - first), np.int32)
        if _scan(tiles, chunk, ranking, table, edges, np.empty(lanes, np.int8), found, simd.Shape(registers)):
            _rescore(
                transposed,
                tiles.letters,
                chunk,
                ranking.overflow_score,
                found,
                simd.Shape(_EXACT_REGISTERS),
                np.zeros(lanes, np.int32),
            )
        with ranking_lock:
            _push_to_heaps(found, chunk, ranking)

    workers.map(scan_chunk, _chunks(targets, profiles, workers.share))
    keys = np.sort(ranking.heaps, axis=1)[:, ::-1]
    queries, keys = np.nonzero(keys)[0], keys[keys > 0]
    best = LAST_TARGET - (keys & LAST_TARGET)
    return Pairs(np.ascontiguousarray(queries), best, ((keys >> TARGET_BITS) - bonuses[best]) // RANK_SCALE)


def _letter_table(track: Track, masked: bool) -> Array:
    byte = np.arange(256)
    hidden = (byte & CODE_BITS >= len(track.letters)) | (masked & (byte & MASK_BIT != 0))
    return np.where(hidden, track.wildcard_code, byte & CODE_BITS).astype(np.uint8)


def _chunks(targets: Segments, profiles: Profiles, threads: int) -> list[Array]:
    """Return, for each chunk, the targets at which its blocks begin and end.

    A block is long enough to repay each tile's table. Each thread gets many chunks, as later ones reuse the memory of
    the first, whose pages are slow to come by.
    """
    size = min(_BLOCK_CELLS // profiles.segments.residue_count, targets.residue_count // (16 * threads))
    size = max(_BLOCK_RESIDUES[0], min(size, _BLOCK_RESIDUES[1]))
    most_targets = max(1, _CHUNK_PAIRS // len(profiles))
    by_residues = np.searchsorted(targets.offsets, np.arange(targets.offsets[0], targets.offsets[-1], size))
    bounds = np.array(sorted({*by_residues.tolist(), *range(0, len(targets), most_targets), len(targets)}))
    most_blocks = min(_MOST_BLOCKS, _BLOCK_RESIDUES[1] // size, most_targets // int(np.diff(bounds).max()))
    chunks, first, last = [], 0, len(bounds) - 1
    while first < last:
        # The first chunks are small, to raise the heaps' thresholds soon; and the last, so that threads end together.
        count = max(1, min(most_blocks, first // threads, (last - first) // (2 * threads - 1)))
        chunks.append(bounds[first : first + count + 1])
        first += count
    return chunks


@kernel
def _pair_letters(codes: tuple[Array, ...], offsets: Array, letter_of: Array, letters: int, chunk: _Chunk) -> None:
    blank = letters - 1
    chunk.offsets[0] = 0
    for track in range(len(codes)):
        table, filled = letter_of[track * 256 :], 0
        for target in range(len(offsets) - 1):
            source, steps = codes[track][offsets[target] : offsets[target + 1]], chunk.steps[track][filled:]
            whole, padded = len(source) // 2, (len(source) + 3) // 4 * 2
            for step in range(whole):
                steps[step] = table[source[2 * step]] * letters + table[source[2 * step + 1]]
            for step in range(whole, padded):
                steps[step] = (table[source[2 * step]] if 2 * step < len(source) else blank) * letters + blank
            filled += padded
            chunk.offsets[target + 1] = filled


def _tabulate_pairs(scores: Array, tracks: int, letters: int, table: Array, like: simd.Vector) -> None:
    size = simd.lanes(like)
    for track in range(tracks):
        for first in range(letters):
            firsts = simd.load(scores, (2 * track * letters + first) * size, like)
            for second in range(letters):
                seconds = simd.load(scores, ((2 * track + 1) * letters + second) * size, like)
                simd.store(table, ((track * letters + first) * letters + second) * size, firsts + seconds)


def _advance(
    cells: simd.Vector, table: Array, chunk: _Chunk, step: int, incoming: Array, outgoing: Array, edge: int
) -> simd.Vector:
    # Edges are stored at falling addresses, so the top lane of each store, the only one needed, survives the next.
    top = simd.last_register(cells)
    simd.store(outgoing, edge, top)
    size = simd.lanes(cells)
    scores = simd.load(table, chunk.steps[0][step] * size, cells)
    for track in range(1, len(chunk.steps)):
        scores = scores + simd.load(
            table, track * (len(table) // len(chunk.steps)) + chunk.steps[track][step] * size, cells
        )
    return simd.add_saturated(simd.shift_in(cells, simd.load(incoming, edge, top)), scores)


@kernel
def _scan(
    tiles: Tiles,
    chunk: _Chunk,
    ranking: _Ranking,
    table: Array,
    edges: Array,
    lane_values: Array,
    found: Array,
    shape: simd.Shape,
) -> int:
    """Fill in the scores that could enter a query's heap. Return whether any of them may have overflowed."""
    highest = 0
    for block in range(len(chunk.blocks) - 1):
        highest = max(highest, _scan_block(tiles, chunk, block, ranking, table, edges, lane_values, found, shape))
    return highest >= ranking.overflow_score


def _scan_block(
    tiles: Tiles,
    chunk: _Chunk,
    block: int,
    ranking: _Ranking,
    table: Array,
    edges: Array,
    lane_values: Array,
    found: Array,
    shape: simd.Shape,
) -> int:
    first, stop = chunk.blocks[block], chunk.blocks[block + 1]
    step_count = chunk.offsets[stop] - chunk.offsets[first]
    zero = simd.splat(simd.load(table, 0, shape), ZERO)
    floor = simd.last_register(zero)
    lanes, targets = simd.lanes(floor), len(chunk.bonuses)
    tile_count, tile_size = len(tiles.lane_queries) // lanes, 2 * len(chunk.steps) * tiles.letters * simd.lanes(zero)
    # A lone tile has no neighbours, so its edges can stay at one aligned address.
    edge_step = 1 if tile_count > 1 else 0
    half = len(edges) // (2 * lanes) * lanes
    incoming, outgoing = edges[:half], edges[half:]
    for edge in range(step_count * edge_step + lanes):
        incoming[edge] = ZERO
    too_low, highest = simd.splat(floor, min(ranking.min_score, ranking.overflow_score) - 1 + ZERO), 0
    for tile in range(tile_count):
        _tabulate_pairs(tiles.scores[tile * tile_size :], len(chunk.steps), tiles.letters, table, zero)
        lane_queries = tiles.lane_queries[tile * lanes :]
        for lane in range(lanes):
            # Another thread may be raising this threshold; an older value only lets more through.
            weakest = ranking.heaps[max(lane_queries[lane], 0) * ranking.keep] >> TARGET_BITS
            lane_values[lane] = min(weakest // RANK_SCALE, ranking.overflow_score) + ZERO
        lane_min_scores = simd.load(lane_values, 0, floor)
        edge = step_count * edge_step
        for target in range(first, stop):
            cells, best = zero, floor
            for step in range(chunk.offsets[target], chunk.offsets[target + 1], 2):
                cells = _advance(cells, table, chunk, step, incoming, outgoing, edge)
                cells = _advance(cells, table, chunk, step + 1, incoming, outgoing, edge - edge_step)
                best = simd.maximum(best, simd.fold_maximum(cells))
                edge -= 2 * edge_step
            too_weak = simd.subtract_saturated(
                lane_min_scores, simd.splat(floor, chunk.bonuses[target] // RANK_SCALE + 2)
            )
            passing = simd.greater_lanes(best, simd.maximum(too_weak, too_low))
            simd.store(lane_values, 0, best)
            while passing:
                lane = simd.trailing_zeros(passing)
                passing &= passing - 1
                if lane_queries[lane] >= 0:
                    at, score = lane_queries[lane] * targets + target, lane_values[lane] - ZERO
                    found[at], highest = max(found[at], score), max(highest, score)
        incoming, outgoing = outgoing, incoming
    return highest


@kernel
def _rescore(
    profiles: Transposed,
    letters: int,
    chunk: _Chunk,
    overflow_score: int,
    found: Array,
    shape: simd.Shape,
    zeros: Array,
) -> None:
    """Compute the scores that may have overflowed again, with a diagonal in each 32-bit lane."""
    zero = simd.load(zeros, 0, shape)
    width, targets = simd.lanes(zero), len(chunk.bonuses)
    row = len(profiles.scores) // (len(chunk.steps) * letters)
    inverse = (1 << 16) // letters + 1  # Divides any letter pair by `letters`, exactly.
    for at in range(len(found)):
        if found[at] < overflow_score:
            continue
        query, target = at // targets, at % targets
        start, length = chunk.offsets[target], 2 * (chunk.offsets[target + 1] - chunk.offsets[target])
        best = zero
        for diagonal in range(1 - length, profiles.lengths[query], width):
            cells = zero
            for j in range(max(0, 1 - width - diagonal) & ~3, min(length, profiles.lengths[query] - diagonal), 4):
                for half in range(2):
                    place = profiles.starts[query] + diagonal + j + 2 * half
                    for track in range(len(chunk.steps)):
                        step = chunk.steps[track][start + j // 2 + half]
                        first = step * inverse >> 16
                        second = step - first * letters
                        cells = cells + simd.load_widened(
                            profiles.scores, (track * letters + first) * row + place, zero
                        )
                        cells = cells + simd.load_widened(
                            profiles.scores, (track * letters + second) * row + place + 1, zero
                        )
                    cells = simd.maximum(cells, zero)
                best = simd.maximum(best, cells)
        found[at] = simd.reduce_maximum(best)


@kernel
def _push_to_heaps(found: Array, chunk: _Chunk, ranking: _Ranking) -> None:
    targets, keep = len(chunk.bonuses), ranking.keep
    for query in range(len(found) // targets):
        heap, scores = ranking.heaps[query * keep :], found[query * targets :]
        for target in range(targets):
            rank = RANK_SCALE * scores[target] + chunk.bonuses[target]
            key = rank << TARGET_BITS | (LAST_TARGET - chunk.first_target - target)
            if scores[target] < ranking.min_score or key < heap[0]:
                continue
            hole = 0
            while 2 * hole + 1 < keep:
                child = 2 * hole + 1
                child += child + 1 < keep and heap[child + 1] < heap[child]
                if key < heap[child]:
                    break
                heap[hole], hole = heap[child], child
            heap[hole] = key
