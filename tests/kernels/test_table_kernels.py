"""The kernels that encode, sort and print, against the plain Python that small inputs get."""

import itertools
from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.io import ids
from kinseek.plugin import Texts, formatting, offsets_of, records, sorting, split_by_size, tracks
from kinseek_alphabets.protein import AMINO_ACIDS

HALFWAY = st.builds(lambda n, power: (n + 0.5) * 10.0**power, st.integers(-1001, 10001), st.integers(-9, 3))
NEAR_POWERS = st.builds(
    lambda factor, power: factor * 10.0**power,
    st.sampled_from([1, 0.9995, 0.99949, 0.995, 1.0001]),
    st.integers(-323, 308),
)
RATIOS = st.builds(lambda above, below: above / below, st.integers(-99, 4000), st.sampled_from([16, 80, 400, 2000]))
ORDINARY = st.floats(-1000, 1000) | st.floats(-2e15, 2e15) | HALFWAY | RATIOS | st.just(0.0)
AS_TEXT = st.just("%s")
FLOAT_FORMATS = st.sampled_from(["%.0f", "%.1f", "%.3f", "%.6f", "%.0e", "%.2e", "%.3E", "%.4g", "%s"])


def columns(rows):
    def of(values, dtype, forms=AS_TEXT):
        return st.tuples(st.lists(values, min_size=rows, max_size=rows).map(lambda some: np.array(some, dtype)), forms)

    return st.lists(
        of(st.integers(-(2**63), 2**63 - 1) | st.integers(-11, 1001), np.int64)
        | of(st.integers(-128, 127), np.int8)
        | of(ORDINARY, np.float64, FLOAT_FORMATS)
        | of(ORDINARY, np.float32, FLOAT_FORMATS)
        | of(NEAR_POWERS | st.floats(), np.float64, FLOAT_FORMATS)
        | of(st.text("ab%é\t\n\r "), object)
        | of(st.text("ab%é\t\n\r "), object).map(lambda column: (Texts.of(column[0]), column[1]))
        | of(st.booleans(), bool),
        min_size=1,
        max_size=4,
    )


@settings(max_examples=600)
@given(st.integers(1, 4).flatmap(columns))
def test_rows_are_printed_as_python_prints_them(table):
    values, formats = zip(*table, strict=True)
    with mock.patch.object(formatting, "FEW_ROWS", 0):
        assert formatting.format_rows(values, formats) == formatting.format_rows_plainly(values, formats)


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 3, 7, 8, 9, 500]), st.integers(1, 4), st.booleans())
def test_the_order_is_numpys(seed, count, width, grouped):
    rng = np.random.default_rng(seed)
    pools = [[-np.inf, -2.5, -5e-324, -0.0, 0.0, 1e-300, 2.5, np.inf], [-(2**63), -1, 0, 2**63 - 1]]
    keys = [rng.choice(pools[rng.integers(2)], count) for _ in range(width)]
    if grouped:
        keys[0].sort()
    with mock.patch.object(sorting, "FEW_ROWS", 0):
        np.testing.assert_array_equal(sorting.lexical_order(keys), np.lexsort(keys[::-1]))


@given(st.lists(st.binary() | st.text(" \t\n\v\f\r\x08\x0e\x1c\x85aé").map(str.encode), min_size=1), st.integers(0, 99))
def test_first_words_are_pythons(strings, seed):
    texts = Texts(np.frombuffer(b"".join(strings), np.uint8), offsets_of(list(map(len, strings))))
    chosen = np.random.default_rng(seed).integers(len(strings), size=5)
    expected = texts.first_words(), texts.first_words(chosen)
    with mock.patch.object(records, "_FEW_TEXTS", 1):
        assert (texts.first_words(), texts.first_words(chosen)) == expected


@given(st.lists(st.binary() | st.text(" \t|sp1é").map(str.encode), min_size=1), st.sampled_from(["full", "accession"]))
def test_ids_are_the_same_as_texts(strings, style):
    texts = Texts(np.frombuffer(b"".join(strings), np.uint8), offsets_of(list(map(len, strings))))
    chosen = np.array([len(strings) - 1, *range(len(strings))])
    with mock.patch.object(ids, "FEW_ROWS", 1):
        assert ids.id_texts(texts, chosen, style).raw() == list(map(str.encode, ids.ids_of(texts, chosen, style)))


def test_every_byte_is_encoded_alike():
    letters = np.arange(256, dtype=np.uint8)
    expected = AMINO_ACIDS.encode(letters), AMINO_ACIDS.decode(letters)
    with mock.patch.object(tracks, "_MANY_LETTERS", 0):
        np.testing.assert_array_equal((AMINO_ACIDS.encode(letters), AMINO_ACIDS.decode(letters)), expected)


@given(st.lists(st.integers(0, 9), max_size=12), st.integers(1, 12), st.integers(1, 5))
def test_runs_by_size_cut_where_the_sum_or_the_count_passes_a_multiple(sizes, most, most_items):
    keys = [(sum(sizes[:item]) // most, item // most_items) for item in range(len(sizes))]
    expected = [list(run) for _, run in itertools.groupby(range(len(sizes)), keys.__getitem__)]
    runs = split_by_size(np.arange(len(sizes)), np.array(sizes, np.int64), most, most_items)
    assert [run.tolist() for run in runs] == expected
