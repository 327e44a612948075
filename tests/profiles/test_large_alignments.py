"""An alignment takes memory for the columns that are kept, and for little else."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import random_protein
from kinseek import InputError, Profile
from kinseek.profiles import columns, diversity, formats, packed_rows
from kinseek.profiles.packed_rows import PackedRows
from large_inputs import expanding, outcome_and_peak

WRITERS = {
    "stockholm": lambda rows: "# STOCKHOLM 1.0\n" + blocks(rows, "s{0} {1}\n#=GR s{0} PP {1}\n") + "//\n",
    "clustal": lambda rows: "CLUSTAL W\n\n" + blocks(rows, "s{0} {1}\n"),
    "phylip": lambda rows: f"{len(rows)} {len(rows[0])}\n" + "".join(f"s{n} {row}\n" for n, row in enumerate(rows)),
    "a2m": lambda rows: "".join(f">s\n{row}\n" for row in rows),
}


def blocks(rows, line):
    starts = range(0, len(rows[0]), len(rows[0]) // 3)
    return "\n".join(
        "".join(line.format(n, row[start : start + starts.step]) for n, row in enumerate(rows)) for start in starts
    )


@given(st.data(), st.integers(1, 6), st.integers(1, 12), st.integers(1, 30))
def test_packed_rows_answer_as_a_matrix_does(data, height, width, chunk):
    texts = [data.draw(st.text("Aa-.", min_size=width, max_size=width)).encode() for _ in range(height)]
    is_kept = np.array(data.draw(st.lists(st.booleans(), min_size=width, max_size=width).filter(any)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packed_rows, "CHUNK_BYTES", chunk)
        packed = PackedRows.of([b""] * height)
        while unfinished := [row for row in range(height) if packed.lengths[row] < width]:
            row, size = data.draw(st.sampled_from(unfinished)), data.draw(st.integers(1, width))
            packed.add(row, texts[row][packed.lengths[row] :][:size])
    matrix = np.array(list(map(list, texts)), np.uint8)
    present = matrix >= ord("A")
    packed.copy_columns(is_kept, kept := np.empty((height, is_kept.sum()), np.uint8))
    assert (kept == matrix[:, is_kept]).all() and (packed.head(2) == matrix[:2]).all()
    assert (packed.residue_counts == present.sum(axis=0)).all()
    assert sorted(packed.residue_sample(1)) == sorted(matrix[present])
    assert (packed.insertions(is_kept) == np.diff((present & ~is_kept).cumsum(axis=1)[:, is_kept])).all()


@pytest.mark.parametrize("format", WRITERS)
def test_insert_columns_take_next_to_no_memory(format, write):
    rng, spacer = np.random.default_rng(1), "-" if format == "phylip" else "."
    matched = [random_protein(30, rng) for _ in range(1500)]
    rows = [(spacer * 600).join(row) for row in matched]
    path, expected = write("family", WRITERS[format](rows)), Profile.from_alignment(matched, match_mode=1)
    (profile,), peak = outcome_and_peak(lambda: list(Profile.read(path, match_mode=1)))
    assert (profile.bits() == expected.bits()).all()
    assert peak < len(rows) * len(rows[0]) / 1e6  # This is a byte for each cell.


def test_a_dna_profile_is_the_same_in_batches_of_any_size(monkeypatch):
    rng = np.random.default_rng(2)
    rows = ["".join(rng.choice(list("ACGT---"), 40)) for _ in range(20)]

    def fields():
        return [values.tobytes() for values in Profile.from_alignment(rows, match_mode=1)._internal.fields.values()]

    expected = fields()
    monkeypatch.setattr(diversity, "_BATCH_CELLS", 50)
    monkeypatch.setattr(packed_rows, "CHUNK_BYTES", 50)
    assert fields() == expected


@pytest.mark.parametrize(
    ("start", "filler", "cause"),
    [
        (b"# STOCKHOLM 1.0\na ", b"A", "line 2: .* 16 MB"),
        (b"# STOCKHOLM 1.0\n", b"a " + b"A" * 1000 + b"\n", "4,194,304 columns"),
        (b"# STOCKHOLM 1.0\n", b"a" * 2000 + b" A\n", "line 2: a row's name"),
        (b"CLUSTAL W\n\n", b"a " + b"A" * 1000 + b"\n\n", "4,194,304 columns"),
        (b">a\n", b"A" * 1000 + b"\n", "4,194,304 columns"),
        (b"2 5\n", b"a ACDEF\n", "does not have the 2 rows"),
        (b"2 5000000000\n", b"A" * 1000 + b"\n", "4,194,304 columns"),
    ],
    ids=range(7),
)
def test_an_endless_alignment_is_refused_early(start, filler, cause, write):
    path = write("endless.gz", expanding(start, filler))
    error, peak = outcome_and_peak(lambda: list(Profile.read(path)))
    assert re.search(f"endless.gz.*{cause}", str(error)) and peak < 60


def test_rows_and_positions_have_limits(write, monkeypatch):
    monkeypatch.setattr(formats, "MOST_ROWS", 2)
    monkeypatch.setattr(columns, "MOST_POSITIONS", 4)
    assert len(next(Profile.read(write("fits", ">a\nMKVL\n" * 2)))) == 4
    for text, cause in ((">a\nMKVL\n" * 3, "line 5: .* limit of 2 rows"), (">a\nMKVLE\n", "limit of 4")):
        with pytest.raises(InputError, match=cause):
            next(Profile.read(write("over", text)))
