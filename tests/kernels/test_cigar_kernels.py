"""The kernels that work on the CIGARs of MMseqs2's results, and those of DIAMOND's scale, beside plain references."""

import math
import re
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinseek.compat.mmseqs.alignments import Alignments
from kinseek.compat.mmseqs.query_rows import a3m_rows, as_texts, chained
from kinseek.plugin import GapCosts, Segments
from kinseek.scoring import diamond_scale
from kinseek.scoring.corrected_scores import _expected_scores, diamond_profiles
from kinseek_alphabets.protein import AMINO_ACIDS

RUNS = st.lists(st.tuples(st.integers(1, 12), st.sampled_from("MMID")), max_size=6)
PATHS = st.tuples(
    st.integers(0, 9), st.integers(0, 9), RUNS.map(lambda runs: "M" + "".join(n * op for n, op in runs) + "M")
)


def matched(path):
    i, j, columns = path
    for operation in columns:
        if operation == "M":
            yield i, j
        i, j = i + (operation != "D"), j + (operation != "I")


def cigar(columns):
    return "".join(f"{len(list(run))}{operation}" for operation, run in groupby(columns))


def lines_of(paths):
    ends = (list(matched(path))[-1] for path in paths)
    text = "".join(f"0\t9\t0.5\t1\t{i}\t{k}\t100\t{j}\t{m}\t100\t{cigar(c)}\n" for (i, j, c), (k, m) in zip(paths, ends, strict=True))  # fmt: skip
    return Alignments("result", [(0, text.encode())])


class OneTarget:
    def __init__(self, letters):
        self.of = lambda keys: as_texts([letters.encode()] * len(keys))


@given(st.lists(PATHS, min_size=1, max_size=3), st.text("ACDxy*", min_size=100, max_size=100), st.booleans())
def test_rows(paths, target, with_insertions):
    def row(path):
        i, j, columns = path
        letters = iter(target[j:].upper())
        text = "".join("-" if op == "I" else next(letters) if op == "M" else next(letters).replace("*", "X").lower() for op in columns)  # fmt: skip
        text = "-" * i + text + "-" * (100 - i - len(columns.replace("D", "")))
        return (text if with_insertions else re.sub("[a-z]", "", text)).encode()

    lines, widths = lines_of(paths), np.full(len(paths), 100)
    assert a3m_rows(lines, widths, OneTarget(target), with_insertions).raw() == list(map(row, paths))
    assert not len(a3m_rows(lines, widths, OneTarget(target[:1])))
    assert not len(a3m_rows(lines, widths // 100, OneTarget(target)))


@given(PATHS, st.lists(PATHS, min_size=1, max_size=3))
def test_chains(first, seconds):
    ends, cigars = chained(lines_of([first]), np.zeros(len(seconds), int), lines_of(seconds), np.arange(len(seconds)))
    for second, own_ends, own in zip(seconds, ends.tolist(), cigars.raw(), strict=True):
        onward = dict(matched(second))
        pairs = [(i, onward[j]) for i, j in matched(first) if j in onward]
        steps = ("I" * (k - i - 1) + "D" * (m - j - 1) + "M" for (i, j), (k, m) in zip(pairs, pairs[1:], strict=False))  # noqa: RUF007
        assert own.decode() == (cigar("M" + "".join(steps)) if pairs else "")
        assert not pairs or own_ends == [pairs[0][0], pairs[-1][0], pairs[0][1], pairs[-1][1]]


@given(st.lists(st.integers(0, len(AMINO_ACIDS.letters) - 1), min_size=1, max_size=90))
def test_diamonds_correction(letters):
    codes, matrix, expected = np.array(letters, np.uint8), AMINO_ACIDS.scores, _expected_scores(AMINO_ACIDS, True)
    scores = diamond_profiles(Segments((codes,), np.array([0, len(codes)])), AMINO_ACIDS).scores[:, 0]
    for i, code in enumerate(letters):
        others = letters[max(0, i - 20) : i] + letters[i + 1 : i + 21]
        bias = math.floor(expected[code] - matrix[code, others].sum() / max(1, len(others)) + 0.5)
        assert scores[i].tolist() == (matrix[code] + bias * (code < 20)).tolist()


def test_diamonds_evalues():
    """DIAMOND 2.1.3 gives 1.26e-211 for this hit."""
    gumbel = diamond_scale.parameters("blosum62", GapCosts(12, 1))
    (evalue,) = gumbel.evalues(np.array([1462]), np.array([277]), np.array([277]), 5927)
    assert evalue == pytest.approx(1.26e-211, rel=0.004, abs=0)
