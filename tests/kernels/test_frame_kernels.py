"""The kernels that translate, align across frames and cull by range, against plain code."""

import re
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from Bio.Seq import Seq
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.engine.hits import range_culling
from kinseek.engine.translation import frame_band, seed_pieces
from kinseek.engine.translation.splicing import spliced
from kinseek.plugin import MASK_BIT, MAX_LETTERS, Alignments, GapCosts, Pairs, Profiles, Seeds, Segments, offsets_of
from kinseek.store.encoded_records import EncodedRecords
from kinseek_alphabets import AMINO_ACIDS
from kinseek_alphabets.nucleotide.orfs import codon_table

SEEDS = st.integers(0, 2**32)
TABLE = codon_table(1, AMINO_ACIDS)
BASES = np.frombuffer(b"ACGTN", np.uint8)


@pytest.mark.parametrize("number", [1, 4, 11])
def test_the_table_of_codons_equals_biopythons(number):
    table = codon_table(number, AMINO_ACIDS)
    for codon in map("".join, product("ACGTRYN", repeat=3)):
        places = tuple(ord(letter) & 31 for letter in codon)
        expected = (str(each.translate(number)) for each in (Seq(codon), Seq(codon).complement()))
        assert AMINO_ACIDS.decode(table[:, *places]).tobytes().decode() == re.sub("[BZJ]", "X", "".join(expected))


def plain_alignment(profile, codes, start, stop, first, width, costs):
    """Return the score, box, runs and clearance. `codes` has the codon that starts at each base of the strand."""
    (opening, extension), shift, cells = costs.gaps, costs.shift, {}

    def in_band(i, p):
        return first <= p - 3 * i < first + 3 * width

    def steps(i, p):
        """Yield the score, the cell before and the runs of each way into a cell, in the order of preference."""
        if start <= p - 3 and p <= stop:
            for back, cost, mark in ((3, 0, []), (4, shift, [(1, 3)]), (2, shift, [(0, 3)])):
                yield (
                    cells.get((i - 1, p - back), 0) - cost + profile[i - 1][codes[p - 3]],
                    (i - 1, p - back),
                    [*mark, (1, 0)],
                )
        for size in range(1, i):
            yield cells.get((i - size, p), 0) - opening - (size - 1) * extension, (i - size, p), [(size, 1)]
        for size in range(1, width):
            yield cells.get((i, p - 3 * size), 0) - opening - (size - 1) * extension, (i, p - 3 * size), [(size, 2)]

    for i, p in product(range(1, len(profile) + 1), range(start, stop + 1)):
        if in_band(i, p):
            cells[i, p] = max([0, *(score for score, _, _ in steps(i, p))])
    if not any(cells.values()):
        return None
    path, runs = [max(cells, key=cells.get)], []
    while score := cells.get(path[-1], 0):
        _, before, more = next(step for step in steps(*path[-1]) if step[0] == score)
        if runs and runs[0][1] == more[-1][1] == 0:
            more[-1] = (1 + runs.pop(0)[0], 0)
        path, runs = [*path, before], more + runs
    clearance = min(min(p - 3 * i - first, first + 3 * width - 1 - p + 3 * i) for i, p in path)
    box = [path[-1][0], path[0][0], path[-1][1], path[0][1]]
    return cells[path[0]], box, [size << 2 | operation for size, operation in runs], clearance


def with_indels(bases, rng):
    for _ in range(rng.integers(5)):
        at, size = rng.integers(len(bases) + 1), rng.choice([1, 1, 2, 3, 9])
        bases = (
            np.insert(bases, at, rng.choice(BASES, size))
            if rng.random() < 0.5
            else np.delete(bases, slice(at, at + size))
        )
    return bases


def random_case(height, direction, rng):
    """Return a strand, and a profile that favours the codons of a copy of it without some of its indels."""
    clean = rng.choice(BASES[: rng.choice([1, 4, 5])], 3 * height)
    profile = rng.integers(-6, 3, (height, MAX_LETTERS))
    profile[np.arange(height), TABLE[int(direction < 0), *(clean.reshape(-1, 3).T & 31)]] = rng.integers(2, 12, height)
    return np.concatenate([rng.choice(BASES, rng.integers(9)), with_indels(clean, rng), BASES[:3]]), profile


@settings(max_examples=60, deadline=None)
@given(
    st.lists(st.sampled_from([1, 2, 5, 17, 33]), min_size=1, max_size=3),
    SEEDS,
    st.sampled_from([1, 4, 15]),
    st.booleans(),
)
def test_bands_equal_their_plain_form(heights, seed, shift, is_wide):
    rng = np.random.default_rng(seed)
    costs, directions = (
        frame_band.Costs(GapCosts(int(rng.choice([1, 3, 11])), 1), shift),
        rng.choice([1, -1], len(heights)),
    )
    strands, scores = zip(*(random_case(*each, rng) for each in zip(heights, directions, strict=True)), strict=True)
    lengths = np.array(list(map(len, strands)))
    starts, widths = rng.integers(0, 3, len(heights)), rng.choice([32, 64], len(heights))
    stops, firsts = (
        lengths - rng.integers(0, 3, len(heights)),
        rng.choice([-2, -40, 2 - 3 * widths[0], 300], len(heights)),
    )
    origins = offsets_of(lengths)[:-1] + (directions < 0) * (lengths - 1)
    bands = frame_band.Bands(np.arange(len(heights)), origins, directions, starts, stops, firsts, widths)
    segments = Segments((np.zeros(sum(heights), np.uint8),), offsets_of(heights))
    profiles = Profiles(np.concatenate(scores).astype(np.int8)[:, None], segments)
    bases = np.concatenate([strand[::direction] for strand, direction in zip(strands, directions, strict=True)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frame_band, "_LARGEST_SHORT", 0 if is_wide else 32_000)
        found, clearances = frame_band.align_across_frames(profiles, bases, TABLE, bands, costs)
    actual = {
        band: (found.scores[row], found.boxes[row].tolist(), found.take(np.array([row])).runs.tolist(), clearances[row])
        for row, band in enumerate(found.pairs)
    }
    for band, strand in enumerate(strands):
        codes = TABLE[int(directions[band] < 0), strand[:-2] & 31, strand[1:-1] & 31, strand[2:] & 31]
        limits = starts[band], stops[band], firsts[band], widths[band]
        assert actual.get(band) == plain_alignment(scores[band].tolist(), codes, *limits, costs)


def test_scores_beyond_16_bits():
    height = 400
    profiles = Profiles(np.full((height, 1, MAX_LETTERS), 100, np.int8), Segments((), offsets_of([height])))
    bands = frame_band.Bands(*np.array([[0], [0], [1], [0], [3 * height], [-48], [32]]))
    costs = frame_band.Costs(GapCosts(127, 127), 127)
    found, _ = frame_band.align_across_frames(profiles, np.full(3 * height, BASES[0]), TABLE, bands, costs)
    assert (found.scores.tolist(), found.runs.tolist()) == ([100 * height], [height << 2])


def test_no_alignment_is_spliced_into_no_hit():
    none, records = (
        np.zeros(0, np.int64),
        EncodedRecords({"records/offsets": offsets_of([5]), "fields/nt": BASES}, {}, ()),
    )
    found, side = spliced(Alignments.join([]), none, none, records, TABLE)
    assert len(found) == len(side.frameshift_counts) == len(side.ends[0]) == 0


def plain_reach(scores, drop):
    totals = np.cumsum([0, *scores])
    fallen = np.flatnonzero(totals < np.maximum.accumulate(totals) - drop)
    totals = totals[: fallen[0]] if len(fallen) else totals
    return totals.max(), totals.argmax()


@given(
    st.lists(st.tuples(st.integers(1, 40), st.integers(1, 40)), min_size=1, max_size=3), SEEDS, st.sampled_from([0, 9])
)
def test_pieces_equal_their_plain_form(sizes, seed, drop):
    rng, (heights, widths), numbers = np.random.default_rng(seed), np.array(sizes).T, np.arange(len(sizes))
    scores, codes = (
        rng.integers(-5, 7, (sum(heights), 1, MAX_LETTERS), np.int8),
        rng.integers(32, size=sum(widths), dtype=np.uint8),
    )
    profiles = Profiles(scores, Segments((), offsets_of(heights)))
    targets = Segments((codes | np.uint8(MASK_BIT),), offsets_of(widths))
    seeds = Seeds(np.arange(len(sizes) + 1), np.column_stack([rng.integers(heights), rng.integers(widths)]))
    found = seed_pieces.extend_seeds(
        profiles, Pairs(numbers, numbers, numbers, seeds), SimpleNamespace(targets=targets), drop
    )
    for number, (i, j) in enumerate(seeds.positions):
        rows, letters = (
            profiles.take(numbers[[number]]).scores[:, 0],
            codes[slice(*targets.offsets[number : number + 2])],
        )
        diagonal = np.diagonal(rows[:, letters], j - i)
        (behind, back), (ahead, forth) = (
            plain_reach(diagonal[: min(i, j)][::-1], drop),
            plain_reach(diagonal[min(i, j) :], drop),
        )
        assert (found.scores[number], *found.boxes[number]) == (
            behind + ahead,
            i - back,
            i + forth,
            j - back,
            j + forth,
        )


RANGES = st.lists(
    st.tuples(st.integers(0, 2), st.integers(0, 30), st.integers(1, 12), st.integers(1, 20), st.booleans())
)


def ranked(rows):
    rows = np.array(sorted(rows, key=lambda row: (row[0], -row[3])), np.int64).reshape(-1, 5)
    return rows[:, 0], np.column_stack([rows[:, 1], rows[:, 1] + rows[:, 2]]), rows[:, 3], rows[:, 4] > 0


@given(RANGES, st.sampled_from([None, 1, 2]), st.sampled_from([None, 0, 30]))
def test_culling_equals_its_plain_form(rows, most, top):
    (groups, ranges, scores, counted), kept, expected = ranked(rows), {}, []
    for group, ends, score, counts in zip(groups, ranges, scores, counted, strict=True):
        rivals = [kept.setdefault((group, place), []) for place in range(*ends)]
        is_beaten = [
            len(each) >= (most or np.inf) or (top is not None and max(each, default=0) * (1 - top / 100) > score)
            for each in rivals
        ]
        expected.append(np.mean(is_beaten) >= 0.5)
        for each in rivals if counts and not expected[-1] else ():
            each.append(score)
    assert range_culling.outranked(groups, ranges, scores, most, top, counted).tolist() == expected


@given(RANGES)
def test_stretches_equal_their_plain_form(rows):
    (groups, ranges, _, _), owners, expected = ranked(rows), {}, []
    for hit, (group, ends) in enumerate(zip(groups, ranges, strict=True)):
        known = [owners[group, place] for place in range(*ends) if (group, place) in owners]
        expected.append(min(known) if 2 * len(known) >= ends[1] - ends[0] else hit)
        for place in range(*ends) if expected[-1] == hit else ():
            owners.setdefault((group, place), hit)
    assert range_culling.stretches(groups, ranges).tolist() == expected
