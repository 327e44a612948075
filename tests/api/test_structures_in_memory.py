"""Python takes structures as text and as arrays, and gives coordinates and superpositions as arrays."""

import gzip
import pickle

import gemmi
import numpy as np
import pytest

import kinseek
from foldseek import points_of
from helpers import QUERIES, STRUCTURES, TARGETS, hits

PATH = STRUCTURES / "d1lfma_.pdb.gz"
TEXT = gzip.decompress(PATH.read_bytes()).decode()
ATOMS = "".join(line for line in TEXT.splitlines(keepends=True) if line.startswith("ATOM"))
CHAIN = gemmi.read_pdb_string(ATOMS)[0][0]
SEQUENCE = gemmi.one_letter_code([residue.name for residue in CHAIN])
BACKBONE = np.array([[residue[name][0].pos.tolist() for name in ("N", "CA", "C", "O")] for residue in CHAIN])
TRACE = BACKBONE[:, 1]
UNKNOWN = "X" * len(SEQUENCE)


def summary(query, target=STRUCTURES):
    return [(hit.target, hit.raw, hit.cigar) for hit in hits(query, target)]


def records(inputs):
    """Return each record's id and sequence."""
    batches = list(kinseek.read_records(inputs))
    return [(each.headers[at].split()[0], each.letters()[at]) for each in batches for at in range(len(each))]


TEXTS = {
    "a whole file": TEXT,
    "bytes": TEXT.encode(),
    "compressed bytes": PATH.read_bytes(),
    "ESMFold": f"PARENT N/A\n{ATOMS}TER\nEND\n",
    "ColabFold": f"MODEL     1\n{ATOMS}ENDMDL\nEND\n",
    "a remark": f"\nREMARK pTM = 0.9\n{ATOMS}",
    "Windows": ATOMS.replace("\n", "\r\n"),
    "mmCIF": gemmi.read_pdb_string(ATOMS).make_mmcif_document().as_string(),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_gives_what_its_file_gives(kind):
    assert summary(TEXTS[kind]) == summary(PATH) and len(summary(PATH)) > 2
    assert kinseek.align(TEXTS[kind], TEXT).raw == kinseek.align(PATH, PATH).raw


@pytest.mark.parametrize("kept", [["CA"], ["N", "CA", "C"]])
def test_an_array_gives_what_a_file_of_its_atoms_gives(kept, write):
    path = write("part.pdb", "".join(line for line in ATOMS.splitlines(True) if line[12:16].strip() in kept))
    # Atoms beyond the backbone may be anything.
    array = TRACE if len(kept) == 1 else np.concatenate([BACKBONE, np.full((len(TRACE), 33, 3), np.nan)], axis=1)
    assert summary((SEQUENCE, array)) == summary(path)
    assert summary(array.astype(np.float32))[0][0] == "d1lfma_"


FORMS = {
    "array": (TRACE, [("target_1", UNKNOWN)]),
    "nested lists": (TRACE.tolist(), [("target_1", UNKNOWN)]),
    "list of points": (list(TRACE), [("target_1", UNKNOWN)]),
    "list of arrays": ([TRACE, BACKBONE[:9]], [("target_1", UNKNOWN), ("target_2", "X" * 9)]),
    "generator": ((each for each in [TEXT, TRACE]), [("target_1", SEQUENCE), ("target_2", UNKNOWN)]),
    "sequence first": ((SEQUENCE, TRACE), [("target_1", SEQUENCE)]),
    "sequence last": ([(TRACE, SEQUENCE.lower())], [("target_1", SEQUENCE)]),
    "name": (("design", TRACE), [("design", UNKNOWN)]),
    "name and text": (("design", TEXT), [("design", SEQUENCE)]),
    "triples": ([("a", SEQUENCE, TRACE), ("b", BACKBONE, SEQUENCE)], [("a", SEQUENCE), ("b", SEQUENCE)]),
    "tuple of texts": ((TEXT, TEXT), [("target_1", SEQUENCE), ("target_2", SEQUENCE)]),
    "tuple of arrays": ((TRACE, TRACE), [("target_1", UNKNOWN), ("target_2", UNKNOWN)]),
    "dict": ({"a": TRACE, "b": (SEQUENCE, TRACE), 7: TEXT}, [("a", UNKNOWN), ("b", SEQUENCE), ("7", SEQUENCE)]),
    "a key is an id": ({"ACDEFGHIK": TRACE[:9]}, [("ACDEFGHIK", "X" * 9)]),
    "array of paths": (np.array([str(PATH)]), [("d1lfma_", SEQUENCE)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_ways_to_give_names_and_sequences(form):
    given, expected = FORMS[form]
    assert records(given) == expected


def test_every_job_takes_them(tmp_path):
    designs = {"text": TEXT, "array": (SEQUENCE, BACKBONE)}
    assert [record.id for record in kinseek.Database.create(tmp_path / "db.h5", designs)] == list(designs)
    with kinseek.cluster(designs) as clusters:
        assert [sorted(cluster.members) for cluster in clusters] == [sorted(designs)]
    with kinseek.Searcher([TEXT]) as searcher:
        assert [(hit.query, hit.target) for hit in next(searcher.search(TRACE)).hits] == [("query_1", "target_1")]
    assert hits(str(PATH), TRACE)[0].rmsd < 0.01 and kinseek.align(TRACE, BACKBONE).rmsd < 0.01
    (joined,) = kinseek.search_alphabets((SEQUENCE, TRACE), TRACE, alphabets=["protein", "3di"])
    assert joined.hits[0].target == "target_1"


GAPPED = np.where(np.arange(len(TRACE))[:, None] == 4, np.nan, TRACE)
BAD = {
    "transposed": (TRACE.T, r"shape \(3, 103\), but must have \(residues, 3\)"),
    "flat": (TRACE.ravel(), "shape"),
    "a number": (np.array(1.0), "shape"),
    "two atoms": (BACKBONE[:, :2], "shape"),
    "a batch of backbones": (BACKBONE[None], "shape"),
    "a batch of traces": (np.stack([TRACE, TRACE]), "give a batch of chains as a list"),
    "empty": (TRACE[:0], "needs two residues"),
    "NaN": ({"good": TRACE, "bad": GAPPED}, "bad: residue 5 has coordinates that are NaN"),
    "nanometres": (TRACE / 10, "0.38 apart"),
    "Bohr": (TRACE * 1.89, "apart, and not 3.8"),
    "CA first": (BACKBONE[:, [1, 0, 2]], "in the order N, CA, C"),
    "all atoms in a row": (BACKBONE.reshape(-1, 3), "apart, and not 3.8"),
    "ragged": ([[1, 2, 3], [4, 5]], "no array of numbers"),
    "a short sequence": ((SEQUENCE[1:], TRACE), "103 residues, but a sequence of 102"),
    "a gap": ((TRACE, "-" + SEQUENCE[1:]), "'-', which is not a residue"),
    "too many parts": (("a", "b", "c", TRACE), "cannot read"),
    "text among paths": ([PATH, TEXT], "give one kind"),
    "an array among paths": ([PATH, TRACE], "give one kind"),
    "a sequence among arrays": ({"a": TRACE, "b": SEQUENCE}, "give one kind"),
    "an array among sequences": ({"a": SEQUENCE, "b": TRACE}, "two strings"),
    "broken text": (ATOMS.replace("26.049", "2x.049"), "query_1: is not valid pdb: line 2"),
    "no atoms": (TEXT[: TEXT.index("\nATOM")], "no protein chain"),
    "an error page": ("<html>\n<p>503</p>\n", "HTML"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_gets_one_line(case):
    given, cause = BAD[case]
    with pytest.raises(kinseek.InputError, match=cause) as caught:
        hits(given, STRUCTURES)
    assert "\n" not in str(caught.value) and len(str(caught.value)) < 250


@pytest.mark.parametrize("bad", ["", "Internal Server Error", "<html>502</html>\n", "HEADER x\nEND\n"])
def test_a_failed_prediction_among_texts_is_skipped(bad):
    for given in ({"a": bad, "b": TEXT}, {"b": TEXT, "a": bad}, [bad, TEXT], [TEXT, bad]):
        results = kinseek.search(given, STRUCTURES).collect()
        assert len(results) == 1 and results.report.counts["skipped_files"] == 1


def test_nested_lists_are_a_backbone_or_several_traces():
    assert summary(BACKBONE.tolist()) == summary(BACKBONE)
    assert summary([TRACE.tolist()] * 2) == 2 * summary(TRACE)


def test_unknown_residues_are_not_identical():
    assert [(hit.nident, hit.alnlen) for hit in hits(TRACE, TRACE)] == [(0, len(TRACE))]
    assert hits(("X" + SEQUENCE[1:], TRACE), ("X" + SEQUENCE[1:], TRACE))[0].fident == 1


def test_hits_give_their_columns_as_arrays():
    found = hits(PATH, STRUCTURES, multimer=True)
    for hit in (found[1], pickle.loads(pickle.dumps(found[2]))):
        np.testing.assert_array_equal(hit.rotation, points_of(hit.u))
        np.testing.assert_array_equal(hit.complex_rotation, points_of(hit.complexu))
        np.testing.assert_array_equal([hit.translation], points_of(hit.t))
        np.testing.assert_array_equal([hit.complex_translation], points_of(hit.complext))
        np.testing.assert_array_equal(hit.target_coordinates, points_of(hit.tca))
        np.testing.assert_allclose(hit.query_coordinates, TRACE, atol=1e-3)
    pair = kinseek.align(TRACE, TRACE[:, [1, 2, 0]] + 20)
    moved = pair.target_coordinates @ pair.rotation.T + pair.translation
    np.testing.assert_allclose(moved, TRACE, atol=0.01)
    with pytest.raises(AttributeError, match="structure"):
        _ = hits(QUERIES, TARGETS)[0].rotation
