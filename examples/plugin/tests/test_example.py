import io
from pathlib import Path

import pytest

import kinseek
from kinseek import testing
from kinseek_example import angles, parts

EXAMPLES = Path(__file__).parents[2]
PROTEIN = "MKILGIDPGYGILGYGVLEKNGNKISHVKHGVITTEKEMPMHKRL"


@pytest.mark.parametrize("alphabet", [angles.ThreeTrackAlphabet, angles.AngleAlphabet])
def test_the_alphabets_conform(alphabet):
    testing.check_alphabet(alphabet, EXAMPLES / "structures")


def test_the_other_parts_conform():
    testing.check_profile_model(parts.LoopModel)
    testing.check_prefilter(parts.LengthPrefilter)
    testing.check_aligner(parts.TrimmingAligner)
    testing.check_backend(parts.CountingBackend)
    testing.check_output(parts.BedOutput)


def test_the_parts_work_together_by_name(tmp_path):
    table, stream = tmp_path / "proteins.tsv", io.BytesIO()
    table.write_text(f"id\tsequence\nwhole\t{PROTEIN}\nhalf\t{PROTEIN[20:]}\n")
    testing.check_reader(parts.TableReader, table)
    kinseek.search({"q": PROTEIN}, table, length_ratio=0.9, skip_start=5, backend="counting").write(
        stream, format="bed"
    )
    assert [line.split()[:4] for line in stream.getvalue().splitlines()] == [[b"whole", b"5", b"45", b"q"]]


def test_the_preset_leaves_out_a_fragment():
    (result,) = kinseek.search({"q": PROTEIN}, {"whole": PROTEIN, "half": PROTEIN[20:]}, preset="whole")
    assert [hit.target for hit in result.hits] == ["whole"]


def test_the_rescorer_places_a_whole_motif():
    motif = kinseek.Profile.from_alignment([PROTEIN[10:30]], name="motif")
    (result,) = kinseek.annotate({"q": PROTEIN}, motif, motif_bits=20)
    (hit,) = result.hits
    assert (hit.qstart, hit.qend, hit.cigar) == (11, 30, "20M") and hit.bits > 20 > hit.runner_up_bits
    assert not next(kinseek.annotate({"q": PROTEIN}, motif, motif_bits=hit.bits + 1)).hits
