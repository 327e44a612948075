import io
from itertools import product
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kinseek.base.byte_sources import ByteSource
from kinseek.base.memory import MemoryBudget
from kinseek.io import rows
from kinseek.io.spans import SpanIndex, Spans, as_lines
from kinseek.plugin import CODE_BITS, Segments, Texts, Workers, offsets_of
from kinseek.profiles.diversity import GAP
from kinseek.workflows.clustering import graphs, linear, methods, regrouping, sorting
from kinseek.workflows.clustering.graphs import BY_LENGTH, COMPONENTS, SET_COVER, UNASSIGNED, Edges
from kinseek_alphabets.nucleotide import NUCLEOTIDES
from kinseek_alphabets.protein import AMINO_ACIDS
from kinseek_plugins.aligners import bands
from synthetic import make_case, segments_of

SEEDS = st.integers(0, 1 << 30)
WORKERS = Workers(32)
PART_ROWS = st.sampled_from([1, 7, sorting.PART_ROWS])


def cell_scores(case, query, target):
    rows = case.profiles.scores[case.profiles.offsets[query] : case.profiles.offsets[query + 1]].astype(int)
    return sum(
        rows[:, track][:, codes & CODE_BITS] for track, codes in enumerate(case.targets.take(np.array([target])).codes)
    )


def plain_banded_score(scores, first, width, gaps):
    best, cells, insertions = 0, {}, {}
    for i in range(len(scores)):
        deletion = 0
        for j in range(max(0, i + first), min(scores.shape[1], i + first + width)):
            insertions[i, j] = max(insertions.get((i - 1, j), 0) - gaps.extend, cells.get((i - 1, j), 0) - gaps.open)
            deletion = max(deletion - gaps.extend, cells.get((i, j - 1), 0) - gaps.open)
            cells[i, j] = max(0, cells.get((i - 1, j - 1), 0) + scores[i, j], insertions[i, j], deletion)
            best = max(best, cells[i, j])
    return best


@settings(max_examples=25)
@given(
    SEEDS,
    st.lists(st.integers(1, 100), min_size=1, max_size=2),
    st.sampled_from([(11, 1), (1, 1), (5, 2), (127, 127)]),
    st.sampled_from([(1, np.int16), (2, np.int32)]),
)
@example(0, [1, 64], (1, 1), (1, np.int16))
@example(0, [300], (11, 1), (2, np.int32))
def test_banded_alignments_have_the_plain_score_and_a_cigar_for_it(seed, lengths, gaps, kind):
    case = make_case(seed, lengths, [1, 33], kind[0], match=126 if lengths == [300] else 6, gaps=gaps)
    pairs = case.all_pairs()
    some = bands.Bands(case.rng.integers(-70, 10, len(pairs)), case.rng.choice([32, 64, 96], len(pairs)))
    found = bands.align_in_bands(case.profiles, case.targets, pairs, some, case.gaps, kind[1])
    matrices = [cell_scores(case, *pair) for pair in zip(pairs.queries, pairs.targets, strict=True)]
    expected = [plain_banded_score(*band, case.gaps) for band in zip(matrices, *some, strict=True)]
    assert dict(zip(found.pairs, found.scores, strict=True)) == {
        pair: score for pair, score in enumerate(expected) if score
    }
    for hit, pair in enumerate(found.pairs):
        (i, i_end, j, j_end), total = found.boxes[hit], 0
        for run in found.runs[found.run_offsets[hit] : found.run_offsets[hit + 1]].tolist():
            length, operation = run >> 2, run & 3
            total += (
                -gaps[0] - (length - 1) * gaps[1] if operation else matrices[pair][i:, j:].diagonal()[:length].sum()
            )
            i, j = i + length * (operation != 2), j + length * (operation != 1)
        assert (total, i, j) == (found.scores[hit], i_end, j_end) and found.boxes[hit].min() >= 0


@given(SEEDS, st.integers(-60, 60))
def test_a_band_holds_both_sides_of_a_gap(seed, shift):
    rng = np.random.default_rng(seed)
    query = rng.integers(20, size=(300, 1))
    target = np.concatenate([query[:150], rng.integers(20, size=(max(shift, 0), 1)), query[150 - min(shift, 0) :]])
    pairs = make_case(0, [1], [1]).all_pairs().take(np.array([0, 1]))
    (first, _), (width, none) = bands.find_bands(
        segments_of([query]), segments_of([target, query[:3]]), pairs, 0, AMINO_ACIDS
    )
    assert first + bands.MARGIN <= min(shift, 0) and max(shift, 0) < first + width - bands.MARGIN
    assert (width, none) == ((abs(shift) + 2 * bands.MARGIN) // 32 * 32 + 32, 0)


def plain_hashes(codes, word, width):
    def signed(value):
        return (value + (1 << 63)) % (1 << 64) - (1 << 63)

    def number(digits):
        return sum(int(digit) << word.bits * place for place, digit in enumerate(digits[::-1]))

    hashes, digits = set(), word.digits[codes & CODE_BITS]
    for start in range(len(digits) - word.length + 1):
        if (kmer := digits[start : start + word.length]).min() >= 0:
            value = min(number(kmer), number(word.complements[kmer][::-1])) if len(word.complements) else number(kmer)
            value = signed((value + word.hash_seed + 1) * linear._MIX)
            value = signed((value ^ value >> 29) * linear._REMIX)
            hashes.add((value ^ value >> 32) % linear.HASHED)
    return sorted(hashes)[:width]


class TinyMemory(MemoryBudget):
    def room(self, threads=0):
        return 1000 * WORKERS.threads


@settings(max_examples=40)
@given(
    SEEDS,
    st.sampled_from([AMINO_ACIDS, NUCLEOTIDES]),
    st.integers(1, 40),
    st.integers(1, 21),
    st.sampled_from([0.0, 0.8]),
    st.sampled_from([MemoryBudget, TinyMemory]),
    st.sampled_from([21, 50, linear._BLOCK_CELLS]),
)
def test_centres_follow_their_definition(seed, track, length, width, ratio, memory, block_cells):
    case = make_case(seed, [60, 90], [1, 2, 50], letters=4 if track.complements and seed % 4 else len(track.letters))
    word = linear.choose_kmer_shape(track, 1000, 0, seed % 3)
    word, records = word._replace(length=min(length, 62 // word.bits)), np.argsort(-case.targets.lengths, kind="stable")
    with mock.patch.object(linear, "_BLOCK_CELLS", block_cells):
        table = linear.centres_of(case.targets, 0, records, word, width, ratio, WORKERS, memory())
    centres, lengths = {}, case.targets.lengths[records]
    for row, record in enumerate(records):
        expected = [linear.NONE] * width
        for place, value in enumerate(plain_hashes(case.targets.take(np.array([record])).codes[0], word, width)):
            if value in centres and lengths[row] >= ratio * lengths[centres[value]]:
                expected[place] = centres[value]
            else:
                centres[value] = row
        assert table[row].tolist() == expected


def plain_next_centre(row, centres, tried, representative_of, lengths, ratios):
    """Return the row's choice and its remaining centres. Add the choice to `tried`."""
    known = [(centre, representative_of[centre]) for centre in centres]
    centres = [
        centre if leader == UNASSIGNED else leader
        for centre, leader in known
        if leader == UNASSIGNED or ratios[0] <= lengths[row] / lengths[leader] <= ratios[1]
    ]
    centres = [centre for centre in centres if centre not in tried]
    best = max((c for c in centres if representative_of[c] != UNASSIGNED), key=centres.count, default=linear.NONE)
    if not centres:
        representative_of[row] = row
    tried.add(best)
    return best, [centre for centre in centres if centre != best]


@given(SEEDS, st.integers(1, 60), st.integers(1, 5), PART_ROWS)
def test_centres_are_chosen_as_if_row_by_row(seed, count, width, part_rows):
    rng, ratios = np.random.default_rng(seed), (0.5, 1.0)
    lengths = np.sort(rng.integers(1, 50, count))[::-1].copy()
    table = (np.arange(count)[:, None] - rng.integers(1, 9, (count, width))).clip(linear.NONE)
    table[rng.random(table.shape) < 0.3] = linear.NONE
    centres, tried = [row[row >= 0].tolist() for row in table], [set() for _ in table]
    found, expected = np.full((2, count), UNASSIGNED)
    for _ in range(5):
        rows = np.flatnonzero(found == UNASSIGNED)
        with mock.patch.object(sorting, "PART_ROWS", part_rows):
            chosen = linear.next_centres(table, rows, found, lengths, ratios, WORKERS)
        for row, choice in zip(rows, chosen, strict=True):
            best, centres[row] = plain_next_centre(row, centres[row], tried[row], expected, lengths, ratios)
            assert choice == best
        assert found.tolist() == expected.tolist()
        joins = (chosen >= 0) & (rng.random(len(rows)) < 0.6)
        found[rows[joins]] = expected[rows[joins]] = chosen[joins]


def test_a_full_block_of_one_kmer_has_one_centre():
    count, kmer = 2 * linear._BLOCK_CELLS + 1, linear.choose_kmer_shape(NUCLEOTIDES, 1000, 0, 0)._replace(length=1)
    targets = Segments((np.zeros(count, np.uint8),), np.arange(count + 1))
    table = linear.centres_of(targets, 0, np.arange(count), kmer, 1, 0.0, WORKERS, MemoryBudget())
    assert table[:, 0].tolist() == [linear.NONE] + [0] * (count - 1)


@given(SEEDS, st.integers(0, 200), st.sampled_from([1, 5, 4096, 4097, (1 << 63) - 1]), PART_ROWS)
def test_keys_are_sorted_stably_in_parts(seed, count, limit, part_rows):
    keys = np.random.default_rng(seed).integers(limit, size=count, endpoint=True)
    with mock.patch.object(sorting, "PART_ROWS", part_rows):
        assert sorting.stable_order(keys, WORKERS).tolist() == sorted(range(count), key=keys.__getitem__)


@given(SEEDS, st.sampled_from([1, 6, 1 << 31]), st.integers(0, 80), st.integers(0, 30), PART_ROWS)
def test_edges_are_a_set_of_pairs(seed, limit, count, other_count, part_rows):
    rng = np.random.default_rng(seed)
    records = rng.integers(limit, size=8)
    edges, others = (Edges(*rng.choice(records, (2, size)), rng.integers(-1, 9, size)) for size in (count, other_count))
    with mock.patch.object(sorting, "PART_ROWS", part_rows):
        distinct, rest = edges.distinct(WORKERS), edges.without(others, WORKERS)
    listed, unwanted = list(zip(*edges, strict=True)), set(zip(*others[:2], strict=True))
    best = {(a, b): score for a, b, score in sorted(listed) if a != b}
    assert list(zip(*distinct, strict=True)) == [(*pair, score) for pair, score in best.items()]
    assert list(zip(*rest, strict=True)) == [edge for edge in listed if edge[:2] not in unwanted]


@given(SEEDS, st.integers(1, 30), st.integers(0, 80), st.sampled_from([SET_COVER, COMPONENTS, BY_LENGTH]), PART_ROWS)
def test_graphs_are_clustered_by_their_definition(seed, count, edge_count, mode, part_rows):
    rng = np.random.default_rng(seed)
    edges, ranks, owners = (
        Edges(*rng.integers(count, size=(3, edge_count))).distinct(WORKERS),
        rng.permutation(count),
        np.full(count, UNASSIGNED),
    )
    with mock.patch.object(sorting, "PART_ROWS", part_rows):
        graphs.assign(owners, edges, ranks, mode, WORKERS)
    scores = {(a, b): score for a, b, score in zip(*edges, strict=True)}
    assert (owners[owners] == owners).all()
    if mode == COMPONENTS:
        linked = np.eye(count)
        linked[edges[:2]] = linked[edges[1::-1]] = 1
        assert ((np.linalg.matrix_power(linked, count) > 0) == (owners[:, None] == owners)).all()
        degrees = np.bincount(np.concatenate(edges[:2]), minlength=count)
        for leader in owners:
            assert leader == max(np.flatnonzero(owners == leader), key=lambda a: (degrees[a], -ranks[a]))
        return
    left, leaders = set(range(count)), set(owners.tolist())
    for member in left - leaders:
        assert owners[member] == max(
            (a for a in leaders if (a, member) in scores), key=lambda a: (scores[a, member], -ranks[a])
        )

    def replays(left, leaders):
        """Whether the leaders can be taken in an order in which each is a best choice."""
        merit = {a: -ranks[a] if mode == BY_LENGTH else sum((a, b) in scores for b in left) for a in left}
        if not left or (mode == SET_COVER and not max(merit.values())):
            return left == leaders
        best = (a for a in leaders if merit[a] == max(merit.values()))
        return any(
            replays(rest, leaders - {a})
            for a in best
            if leaders - {a} <= (rest := {b for b in left - {a} if (a, b) not in scores})
        )

    assert replays(left, leaders)


def plain_similar_rows(letters, boxes, lengths, most_centres, least_identity):
    for centre, row in product(range(0, len(letters), -(-len(letters) // most_centres)), range(len(letters))):
        (start, stop, own_start, own_stop), both = boxes[[centre, row]].T, [centre, row]
        first, second = letters[both, max(start) : min(stop)]
        identity = sum((first == second) & (first != GAP)) / max(1, sum((first != GAP) | (second != GAP)))
        whole = max(0, min(stop + lengths[both] - own_stop) - max(start - own_start))
        if identity >= least_identity:
            yield centre, row, whole if identity >= regrouping.CLOSE_IDENTITY else (len(first) + whole) / 2


@settings(max_examples=25)
@given(
    SEEDS,
    st.lists(st.tuples(st.sampled_from([1, 2, 5, 65]), st.integers(1, 70)), min_size=1, max_size=2),
    st.sampled_from([0.0, 0.5, 1.0]),
)
def test_rows_are_compared_within_their_groups(seed, shapes, least_identity):
    rng, groups = np.random.default_rng(seed), offsets_of([count for count, _ in shapes])
    letters = [rng.choice([0, 0, 0, 1, GAP], shape).astype(np.uint8) for shape in shapes]
    widths = np.repeat([width for _, width in shapes], np.diff(groups))
    boxes = np.sort(rng.integers(widths[:, None, None] + 1, size=(len(widths), 2, 2))).reshape(-1, 4)
    lengths = boxes[:, 3] + rng.integers(9, size=len(widths))
    stacked = regrouping._Rows(np.concatenate(letters, axis=None), offsets_of(widths), boxes, lengths)
    pairs, shared = np.empty((len(widths) ** 2, 2), np.int64), np.empty(len(widths) ** 2)
    count = regrouping._compare_rows(stacked, groups, least_identity, pairs, shared)
    assert list(zip(*pairs[:count].T, shared[:count], strict=True)) == [
        (first + centre, first + row, length)
        for first, some in zip(groups, letters, strict=False)
        for centre, row, length in plain_similar_rows(
            some, boxes[first:], lengths[first:], regrouping.MOST_CENTRES, least_identity
        )
    ]


@given(st.lists(st.text("ab", max_size=3), min_size=1), PART_ROWS)
def test_copies_are_found_in_parts(texts, part_rows):
    with mock.patch.object(sorting, "PART_ROWS", part_rows), mock.patch.object(methods, "_HASHED_BYTES", part_rows):
        assert methods._first_equal(Spans.of(Texts.of(texts)), WORKERS).tolist() == list(map(texts.index, texts))


@given(st.integers(1, 3), st.lists(st.lists(st.text("aé", max_size=40), min_size=3, max_size=3)))
def test_spans_are_joined_into_lines(width, cells):
    columns = [Spans.of(Texts.of(row[column] for row in cells)) for column in range(width)]
    assert as_lines(columns).decode() == "".join("\t".join(row[:width]) + "\n" for row in cells)


@given(st.lists(st.text("ab", max_size=9)), st.lists(st.text("abc", max_size=9)))
def test_equal_spans_are_found(known, asked):
    index = SpanIndex(Spans.of(Texts.of(known)))
    assert index.firsts.tolist() == list(map(known.index, known))
    assert index.find(Spans.of(Texts.of(asked))).tolist() == [
        known.index(text) if text in known else -1 for text in asked
    ]


@given(st.text("a1 \t|#\n\r", max_size=60), st.sampled_from("\t| "), st.integers(1, 20))
def test_rows_split_as_strings_do(text, separator, block):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows, "BLOCK_BYTES", block)
        blocks = list(rows.read_rows(ByteSource("t", io.BytesIO(text.encode()).read), ord(separator), 3))
    found = [
        (some.lines[row], [some.text(row, column) for column in range(3)])
        for some in blocks
        for row in range(len(some))
    ]
    lines = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(f" \t{separator}") and line[0] != "#"
    ]
    assert found == [
        (number, [*map(str.strip, line.split(separator.strip(" ") or None)), "", "", ""][:3]) for number, line in lines
    ]


def test_integers_end_at_63_bits():
    words = [
        "".join(parts)
        for parts in product(["", "0", "-", "922337203685477580", "1844674407370955161"], ["", "7", "8", "x", "70"])
    ]
    values = np.empty(len(words), np.int64)
    rows._parse_integers(Spans.of(Texts.of(words)), values)
    assert values.clip(-1).tolist() == [int(word) if word.isdigit() and int(word) < 1 << 63 else -1 for word in words]
