import re
from itertools import product
from unittest import mock

import numpy as np
from Bio import Align
from Bio.Data import CodonTable
from Bio.Seq import Seq
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.config.settings import SearchSettings
from kinseek.jit import kernel
from kinseek.plugin import (
    CODE_BITS,
    MASK_BIT,
    Alignments,
    GapCosts,
    Pairs,
    Records,
    SearchContext,
    Seeds,
    Texts,
    offsets_of,
)
from kinseek.plugin.stretches import STRETCH, places_in_stretches
from kinseek.scoring.scheme import ScoringScheme
from kinseek_alphabets.nucleotide import DnaAlphabet
from kinseek_alphabets.nucleotide.genetic_codes import CODES, IUPAC, codon_tables
from kinseek_alphabets.protein import AMINO_ACIDS, ProteinAlphabet
from kinseek_plugins.aligners import diagonals
from kinseek_plugins.dna import chaining, word_choice, words
from kinseek_plugins.dna.xdrop import close_stretches, extension, xdrop_band
from kinseek_plugins.dna.xdrop.close_stretches import close_stretch
from kinseek_plugins.dna.xdrop.gap_sliding import slide_gaps
from kinseek_plugins.dna.xdrop.paths import sequences_of_pair
from kinseek_plugins.prefilters.ranking import needs_unmasked_targets
from synthetic import WORKERS, make_case, mutated, segments_of


def test_all_genetic_codes_are_biopythons():
    assert CODES.keys() == CodonTable.unambiguous_dna_by_id.keys()
    for number, table in CodonTable.unambiguous_dna_by_id.items():
        letters, starts = codon_tables(number)
        for codon in map("".join, product("ACGT", repeat=3)):
            index = IUPAC.index(codon[0]) << 8 | IUPAC.index(codon[1]) << 4 | IUPAC.index(codon[2])
            assert (chr(letters[index]), starts[index]) == (
                table.forward_table.get(codon, "*"),
                codon in table.start_codons,
            )


def plain_orfs(bases, table, mode, least):
    starts = CodonTable.unambiguous_dna_by_id[table].start_codons
    for step, strand in ((3, Seq(bases.replace("U", "T"))), (-3, Seq(bases.replace("U", "T")).reverse_complement())):
        for frame in range(3):
            codons = [str(strand[at : at + 3]) for at in range(frame, len(strand) - 2, 3)]
            protein = re.sub("[BZJ]", "X", "".join(str(Seq(codon).translate(table)) for codon in codons))
            for stretch in re.finditer(r"[^*]+", re.sub("X{10,}", lambda run: "*" * len(run[0]), protein)):
                readings = [
                    {"".join(c) for c in product(*({"N": "ACGT", "R": "AG", "Y": "CT"}.get(b, b) for b in codons[at]))}
                    for at in range(*stretch.span())
                ]
                possible = [
                    at
                    for at, each in enumerate(readings, stretch.start())
                    if protein[at] != "X" and (mode == 1 or at == 0 or each <= set(starts))
                ]
                first = possible[-1 if mode == 2 else 0] if possible else stretch.end()
                if len(letters := protein[first : stretch.end()].rstrip("X")) >= least:
                    place = frame + 3 * first
                    yield letters, place if step > 0 else len(bases) - 1 - place, step


@settings(max_examples=150)
@given(
    st.lists(
        st.lists(
            st.text("ACGT", max_size=40) | st.sampled_from(["ATG", "U", "N", "R", "Y", "N" * 28, "N" * 40]), min_size=1
        )
        .map("".join)
        .filter(bool),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from([1, 2, 4]),
    st.integers(0, 2),
    st.sampled_from([0, 1, 5]),
)
def test_orfs_follow_their_definition(sequences, table, mode, least):
    records = Records(Texts.of(sequences), offsets_of(list(map(len, sequences))), {"nt": Texts.of(sequences).data})
    found = ProteinAlphabet(
        translation_table=table, orf_start_mode=mode, min_length=least, use_all_table_starts=True
    ).segments(records)
    letters = [text.decode() for text in Texts(AMINO_ACIDS.decode(found.codes[0]), found.offsets).raw()]
    expected = [
        (orf, record, *place)
        for record, bases in enumerate(sequences)
        for orf, *place in plain_orfs(bases, table, mode, least or min(max(round(0.6 * (len(bases) // 3)), 8), 30))
    ]
    assert list(zip(letters, *(column.tolist() for column in found.origins), strict=True)) == expected


def best_stretch(scores):
    sums = np.concatenate([[0], np.cumsum(scores)])
    return (sums - np.minimum.accumulate(sums)).max()


def window_passes(query, target, bar, raising):
    """A window that matches well by composition alone needs a higher score, unless it is nearly identical."""
    score, size = best_stretch(np.where(query == target, 2, -3)), len(query)
    equal_pairs = ((query[:, None] == target) & (target < 4)).sum() - (query == target).sum()
    percentage = 100 * max(equal_pairs, 0) // (size * (size - 1))
    return score >= bar and (score >= 1.5 * size or 100 * score >= bar * (100 + raising[percentage]))


def is_passed_over(query, i, target, j, span, places, stride):
    """A word with many copies in the query, which recurs in the target, seeds only at a sample of its places."""
    in_query = np.lib.stride_tricks.sliding_window_view(query, span)
    copies = ((in_query[:, places] == in_query[i, places]).all(axis=1) & (in_query.max(axis=1) < 4))[::stride].sum()
    level = (-(-int(copies) // words.FEW_COPIES) - 1).bit_length()
    if (int(j) // words.THINNING + 1) * words._SCATTER >> 40 & (1 << level) - 1 == 0:
        return False
    in_target = np.lib.stride_tricks.sliding_window_view(target & 3, span)[:, places]
    return (in_target[max(0, j - (words.RECURRENCE_REACH[0] << (level - 1))) : j] == in_target[j]).all(axis=1).any()


@settings(max_examples=80)
@given(
    st.integers(0, 2**32),
    st.lists(st.sampled_from([1, 8, 9, 30, 64, 200, 1100]), min_size=1, max_size=3),
    st.sampled_from([*map(word_choice.make_word, (6, 11)), *map(word_choice.make_sampled_word, (8, 20, 28, 35))]),
    st.booleans(),
)
def test_word_seeds_follow_their_definition(seed, lengths, word, cramped):
    rng, scheme = np.random.default_rng(seed), ScoringScheme.of(DnaAlphabet(), SearchSettings())
    spacing = word.query_stride * word.target_stride
    queries = [rng.choice(5, (length, 1), p=[0.24] * 4 + [0.04]) for length in lengths]
    if seed % 2:  # A tandem repeat, in which a word has enough copies to be sampled.
        queries[0] = np.concatenate([queries[0][:40], np.resize(rng.integers(4, size=5), (190, 1))])
    targets = [mutated(query, 4, rng) for query in queries] + [np.concatenate(queries)]
    targets = [target | MASK_BIT * (rng.random(target.shape) < 0.05) for target in targets]
    profiles = scheme.profiles(segments_of(queries))
    context = SearchContext(
        alphabet=DnaAlphabet(),
        tracks=scheme.tracks,
        gaps=scheme.gaps,
        nats_per_score=scheme.nats_per_score,
        targets=segments_of(targets),
        kernels=None,
        backend=None,
        workers=WORKERS,
        max_seqs=9,
        mask=True,
        indexes={},
    )
    with mock.patch.multiple(
        words, _MATCHES=1 if cramped else 999, _TASK_RESIDUES=(97, 97) if cramped else (9999, 9999)
    ):
        pairs = words.find_seeds(profiles, context, word, np.full(len(profiles), word_choice.min_window_score(context)))
    counts = np.diff(pairs.seeds.offsets)
    found = np.column_stack([np.repeat(pairs.queries, counts), np.repeat(pairs.targets, counts), pairs.seeds.positions])

    expected, places = [], [place for place in range(word.span) if word.places >> place & 1]
    for (q, query), (t, target) in product(enumerate(queries), enumerate(targets)):
        equal, masked = query == (target & CODE_BITS).T, target[:, 0] & MASK_BIT != 0
        m, n = max(len(query) - word.span + 1, 0), max(len(target) - word.span + 1, 0)
        matching = np.all([equal[p : p + m, p : p + n] for p in places], axis=0)
        for j, i in np.argwhere(matching.T):
            plain = query[i : i + word.span].max() < 4 and (target[j : j + word.span] & CODE_BITS).max() < 4
            sees_masked = needs_unmasked_targets(profiles)[q]
            visible = sees_masked or not (masked[j] or masked[j + word.span - 1])
            continues = (
                spacing <= min(i, j)
                and matching[i - spacing, j - spacing]
                and (sees_masked or not masked[j - spacing])
                and j // spacing % words.THINNING
            )
            if (
                i % word.query_stride
                or j % word.target_stride
                or not plain
                or not visible
                or continues
                or is_passed_over(query[:, 0], i, target[:, 0], j, word.span, places, word.query_stride)
            ):
                continue
            before, after = min(i, j, words.BEFORE), min(len(query) - i, len(target) - j, words.WINDOW - words.BEFORE)
            windows = query[i - before : i + after, 0], target[j - before : j + after, 0] & CODE_BITS
            if window_passes(*windows, word_choice.min_window_score(context), words._skew_table(scheme.tracks[0])):
                expected.append([q, t, i, j])
    assert sorted(found.tolist(), key=lambda row: row[:2]) == expected


def test_a_sampled_word_matches_in_every_run_of_its_size():
    for size in range(8, 36):
        word = word_choice.make_sampled_word(size)
        assert word.query_stride * word.target_stride <= words.BEFORE
        for i, j in product(range(word.query_stride), range(word.target_stride)):
            starts = range(size - word.span + 1)
            assert any((i + at) % word.query_stride == (j + at) % word.target_stride == 0 for at in starts)


def plain_block(cells, gaps, drop):
    """The best score from the corner, its row and column, and whether that cell has drifted enough for another block."""
    columns, best = np.arange(cells.shape[1] + 1), (0, 0, 0)

    def kept(values, row, least):
        places = columns - row + xdrop_band.CENTRE
        return np.where((values >= least) & (places >= 0) & (places < xdrop_band.WIDTH), values, -np.inf)

    above = kept(np.r_[0, -gaps.open - gaps.extend * columns[:-1]], 0, -drop)
    insertions = np.full(len(columns), -np.inf)
    for row, scores in enumerate(cells, 1):
        insertions = kept(np.maximum(above - gaps.open, insertions - gaps.extend), row, best[0] - drop)
        above, deletion = np.maximum(insertions, np.r_[-np.inf, above[:-1] + scores]), -np.inf
        for column in columns:
            above[column] = max(above[column], deletion)
            deletion = max(deletion - gaps.extend, above[column] - gaps.open)
        above = kept(above, row, max(best[0], above.max()) - drop)
        if above.max() > best[0]:
            best = above.max(), row, above.argmax()
            if (np.abs(columns[above == best[0]] - row) > xdrop_band.MOST_DRIFT).any():
                return *best, True
    return *best, abs(best[2] - best[1]) > xdrop_band.CRAMPED_DRIFT


def plain_xdrop(cells, gaps, drop):
    """The best score from the corner, in blocks that each start at the best cell of the last."""
    score, row, column, goes_on = plain_block(cells, gaps, drop)
    return score + (plain_xdrop(cells[row:, column:], gaps, drop) if goes_on else 0)


def cells_of(case, query, target):
    letters = case.targets.take(np.array([target])).codes
    return sum(
        case.profiles.take(np.array([query])).scores[:, track, codes & CODE_BITS].astype(int)
        for track, codes in enumerate(letters)
    )


def rescored(cells, found, index, gaps):
    (i, query_end, j, target_end), total = found.boxes[index], 0
    for run in found.runs[found.run_offsets[index] : found.run_offsets[index + 1]].tolist():
        length, operation = run >> 2, run & 3
        total += (
            cells[i : i + length, j : j + length].trace()
            if operation == Alignments.MATCH
            else -gaps.open - (length - 1) * gaps.extend
        )
        i, j = i + length * (operation != Alignments.DELETION), j + length * (operation != Alignments.INSERTION)
    assert (i, j) == (query_end, target_end)
    return total


CASES = st.builds(
    make_case,
    st.integers(0, 2**32),
    st.lists(st.sampled_from([1, 2, 7, 8, 9, 17, 63, 64, 65, 150]), min_size=1, max_size=2),
    st.just([1, 20]),
    st.sampled_from([1, 2]),
    st.sampled_from([4, 32]),
    gaps=st.sampled_from([(7, 2), (3, 3), (11, 1), (127, 127)]),
)


@settings(max_examples=100)
@given(CASES, st.sampled_from([4, 15, 127]))
def test_extension_gives_the_plain_xdrop_score_and_a_cigar_for_it(case, drop):
    pairs = case.all_pairs()
    seeds = np.column_stack(
        [
            case.rng.integers(case.profiles.lengths[pairs.queries]),
            case.rng.integers(case.targets.lengths[pairs.targets]),
        ]
    )
    seeds[::2] = seeds[::2].min(axis=1, keepdims=True)
    pairs = Pairs(pairs.queries, pairs.targets, pairs.scores, Seeds(np.arange(len(pairs) + 1), seeds))
    found = extension.extend_seeds(
        case.profiles,
        case.targets,
        pairs,
        case.gaps,
        np.ones(len(pairs), np.int64),
        extension.Limits(drop, 0, 0.0, 0, 0, close_stretches.NEVER_CLOSE),
    )
    for pair, (i, j) in enumerate(seeds):
        cells = cells_of(case, pairs.queries[pair], pairs.targets[pair])
        halves = [plain_xdrop(part, case.gaps, drop) for part in (cells[:i, :j][::-1, ::-1], cells[i:, j:])]
        assert (pair in found.pairs) == (sum(halves) > 0)
        for index in np.flatnonzero(found.pairs == pair):
            assert found.scores[index] == rescored(cells, found, index, case.gaps)
            # A gap at the seed is cut off if it would come first or last, and opened once if both halves have it.
            assert found.scores[index] in (sum(halves), sum(halves) + case.gaps.open - case.gaps.extend) or (
                min(halves) == 0 and found.scores[index] > sum(halves)
            )


@settings(max_examples=60)
@given(CASES)
def test_best_diagonals(case):
    pairs = case.all_pairs()
    found = diagonals.best_diagonals(case.profiles, case.targets, pairs, np.ones(len(pairs), np.int64), WORKERS)
    scores = dict(zip(found.pairs.tolist(), found.scores.tolist(), strict=True))
    for pair in range(len(pairs)):
        cells = cells_of(case, pairs.queries[pair], pairs.targets[pair])
        assert scores.get(pair, 0) == max(best_stretch(cells.diagonal(d)) for d in range(-len(cells), cells.shape[1]))
        for index in np.flatnonzero(found.pairs == pair):
            assert rescored(cells, found, index, GapCosts(1, 1)) == scores[pair]


@kernel
def measure_close_stretch(table, sequences, start, rule, measured):
    pair = sequences_of_pair(table, 1, sequences, 0, 0)
    measured[0], measured[1] = close_stretch(pair, start[0], start[1], start[2], start[3], rule)


@settings(max_examples=200)
@given(
    st.integers(0, 2**32),
    st.sampled_from([1, 15, 16, 47, 48, 49, 300]),
    st.sampled_from([0, 0.02, 0.06]),
    st.sampled_from([1, -1]),
    st.sampled_from([63, 64, 2048]),
)
def test_close_stretches_follow_their_definition(seed, length, share, direction, most):
    rng, scheme = np.random.default_rng(seed), ScoringScheme.of(DnaAlphabet(), SearchSettings())
    query = rng.choice(5, length, p=[0.2495] * 4 + [0.002])
    target = np.where(rng.random(length) < share, rng.integers(4, size=length), query)
    profiles = scheme.profiles(segments_of([query[:, None]]))
    targets = segments_of([target[:, None] | MASK_BIT * rng.integers(2, size=(length, 1))])
    sequences = (profiles.segments.codes, profiles.offsets), (targets.codes, targets.offsets)
    start, measured = 0 if direction > 0 else length - 1, np.zeros(2, np.int64)
    rule = close_stretches.closeness_of(profiles, scheme.gaps)
    measure_close_stretch(profiles.table, sequences, (start, start, direction, most), rule, measured)

    faults = np.where(np.maximum(query, target) > 3, 99, query != target)[::direction][:most]
    chunks = 0
    while 16 * (chunks + 1) <= len(faults) and faults[max(0, 16 * (chunks - 1)) : 16 * (chunks + 1)].sum() <= 3:
        chunks += 1
    crossed = faults[: 16 * max(0, chunks - 2)]
    assert measured.tolist() == [len(crossed), np.where(crossed, -3, 2).sum()]


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([0.01, 0.05, 0.15]), st.sampled_from([200, 2048, 5000]))
def test_a_long_extension_scores_as_the_optimal_alignment(seed, share, length):
    rng, scheme = np.random.default_rng(seed), ScoringScheme.of(DnaAlphabet(), SearchSettings())
    query = rng.integers(4, size=length)
    edits = rng.choice(4, length, p=[1 - share, 0.8 * share, 0.1 * share, 0.1 * share])
    edits[length // 2 - 30 : length // 2 + 30] = 0
    copies = np.array([1, 1, 0, 2])[edits]
    target = np.where(edits == 1, (query + 1) % 4, query).repeat(copies)
    profiles, targets = scheme.profiles(segments_of([query[:, None]])), segments_of([target[:, None]])
    seeds = Seeds(np.arange(2), np.array([[length // 2, copies[: length // 2].sum()]]))
    limits = extension.Limits(95, 22, 0.7, 39, 47, close_stretches.closeness_of(profiles, scheme.gaps))
    pairs = Pairs(*np.zeros((3, 1), np.int64), seeds)
    found = extension.extend_seeds(profiles, targets, pairs, scheme.gaps, np.array([40]), limits)
    oracle = Align.PairwiseAligner(mode="local", match_score=2, mismatch_score=-3)
    oracle.open_gap_score, oracle.extend_gap_score = -7, -2
    best = oracle.score(*("".join("ACGT"[code] for code in codes) for codes in (query, target)))
    cells = np.where(query[:, None] == target, np.int8(2), np.int8(-3))
    assert found.scores.tolist() == [best] == [rescored(cells, found, 0, scheme.gaps)]


@kernel
def slide(table, sequences, runs):
    return slide_gaps(sequences_of_pair(table, 1, sequences, 0, 0), 0, 0, runs, 1000)


@settings(max_examples=100)
@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 40), st.integers(1, 9), st.booleans())
def test_a_gap_slides_to_its_best_place(seed, before, after, size, inserted):
    rng, scheme = np.random.default_rng(seed), ScoringScheme.of(DnaAlphabet(), SearchSettings())
    short, long = (rng.integers(2, size=(before + after + extra, 1)) for extra in (0, size))
    query, target = (long, short) if inserted else (short, long)
    profiles, targets = scheme.profiles(segments_of([query])), segments_of([target])
    gap = size << 2 | (Alignments.INSERTION if inserted else Alignments.DELETION)
    runs = np.array([before << 2, gap, after << 2], np.uint32)
    gained = slide(
        profiles.table, ((profiles.segments.codes, profiles.offsets), (targets.codes, targets.offsets)), runs
    )
    scores = {at: 5 * (short == np.delete(long, np.s_[at : at + size], 0)).sum() for at in range(1, before + after)}
    assert scores[runs[0] >> 2] == max(scores.values()) == scores[before] + gained
    assert (runs[1], runs[0] + runs[2]) == (gap, (before + after) << 2)


@settings(max_examples=100)
@given(st.lists(st.lists(st.tuples(*[st.integers(1, 300)] * 3), min_size=1, max_size=5), min_size=1, max_size=3))
def test_best_chains_have_their_scores_and_spans(pairs):
    """Each match is a start, a length and a chain total, and follows the one before if it lies after that."""
    matches, sizes = np.array([match for pair in pairs for match in pair]), list(map(len, pairs))
    owners, starts, stops = np.repeat(np.arange(len(pairs)), sizes), matches[:, 0], matches[:, 0] + matches[:, 1]
    follows = np.r_[False, (owners[1:] == owners[:-1]) & (starts[1:] >= stops[:-1])]
    chains = chaining.Chains(matches[:, 2].copy(), np.where(follows, np.arange(len(owners)) - 1, -1))
    zeros, scores, spans = (
        np.zeros(len(pairs), np.int64),
        np.empty(len(pairs), np.int64),
        np.empty((len(pairs), 2), int),
    )
    sides = tuple(chaining.Sequences(np.zeros(1, np.uint8), zeros, zeros + length) for length in (600, 400))
    chaining._describe_best_chains(
        owners, np.column_stack([starts, stops, starts, stops]), chains, sides, scores, spans
    )
    for pair, (start, stop) in enumerate(spans):
        own = np.flatnonzero(owners == pair)
        first = last = own[chains.totals[own].argmax()]
        while follows[first]:
            first -= 1
        assert scores[pair] == chains.totals[last]
        assert 0 <= start <= starts[first] and stops[last] <= stop <= 600
        assert stop - start == max(stops[last] - starts[first], min(matches[own, 1].sum(), 400), chaining.SHORTEST_SPAN)


SPANS = st.lists(st.tuples(st.integers(0, 2), st.integers(0, 300), st.sampled_from([0, 1, 63, 64, 65, 128, 400])))


@settings(max_examples=100)
@given(SPANS)
def test_places_in_stretches_follow_their_definition(rows):
    queries, starts, lengths = np.array(sorted(rows, key=lambda row: row[0]), np.int64).reshape(-1, 3).T.copy()
    places, seen = places_in_stretches(queries, np.column_stack([starts, starts + lengths])), []
    for query, start, length, best, worst in zip(queries, starts, lengths, *places, strict=True):
        held = [s for s in range(20) if start <= STRETCH * s and STRETCH * (s + 1) <= start + length]
        own = [(query, stretch) for stretch in held or [(start + length // 2) // STRETCH]]
        assert (best, worst) == (min(map(seen.count, own)), max(map(seen.count, own)))
        seen += own


@settings(max_examples=100)
@given(SPANS, st.integers(1, 3), st.integers(0, 2**32))
def test_lists_that_were_cut_by_stretch_merge_to_the_list_of_all(rows, keep, seed):
    rng = np.random.default_rng(seed)
    queries, starts, lengths = np.array(sorted(rows), np.int64).reshape(-1, 3).T.copy()
    spans = np.column_stack([starts, starts + lengths])
    pairs = Pairs(queries, np.arange(len(rows)), rng.integers(4, size=len(rows)), spans=spans)
    shard = rng.integers(3, size=len(rows))
    parts = [pairs.take(np.flatnonzero(shard == number)) for number in range(3)]
    merged = Pairs.join([part.best(part.scores, keep) for part in parts])
    assert merged.best(merged.scores, keep).targets.tolist() == pairs.best(pairs.scores, keep).targets.tolist()
