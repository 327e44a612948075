"""Plugins that are passed as classes, without being installed; and alphabets of over 32 letters."""

import io
import pickle
import string
from dataclasses import replace

import numpy as np
import pytest
from Bio import Align
from Bio.Align import substitution_matrices

import kinseek
from helpers import QUERIES, TARGETS, fasta_text, hits, random_dna, read_fasta, reverse_complement, strings, table
from kinseek import testing
from kinseek.plugin import Alphabet, Columns, Option, Pairs, Prefilter, Preset, Track
from kinseek_alphabets.nucleotide import NUCLEOTIDES, DnaAlphabet

GROUPS = bytes.maketrans(b"AVLIMCFWYHSTNQKRDEGP", b"11111122223333445566")


class Groups(Alphabet):
    name = "groups"
    tracks = (Track("group", "123456X", 6 * np.diag([1, 1, 1, 1, 1, 1, 0]) - 3),)
    derived = {"group": "aa"}  # noqa: RUF012
    columns = (Columns(("twice",), lambda hits: [2 * hits.column("alnlen")]),)

    def derive(self, track, records):
        return np.frombuffer(records.fields["aa"].tobytes().translate(GROUPS), np.uint8)


class SamePrefix(Prefilter):
    """Pair the records whose ids start alike."""

    name = "prefix"
    options = stored_options = (Option("prefix_length", int, 3, "Characters to compare."),)

    def make_index(self, context, memory):
        return {"length": self.prefix_length}, iter([("count", np.array([len(context.targets)]))])

    def select(self, profiles, context):
        queries, targets = (
            [name[: self.prefix_length] for name in side.ids()] for side in (profiles.segments, context.targets)
        )
        rows, columns = np.nonzero(np.array(queries)[:, None] == np.array(targets))
        return Pairs(rows, columns, 0 * rows)


def test_its_columns_are_written_and_pickled():
    rows = [line.split() for line in table(QUERIES, TARGETS, "alnlen,twice", alphabet=Groups).splitlines()]
    assert rows and all(int(twice) == 2 * int(length) for length, twice in rows)
    kept = pickle.loads(pickle.dumps(kinseek.search(QUERIES, TARGETS, alphabet=Groups()).collect()))
    assert [hit.twice for hit in kept.hits] == kept.to_pandas("twice").twice.tolist() == [int(row[1]) for row in rows]
    kept.write(text := io.StringIO(), format_output="twice")
    assert text.getvalue().split() == [row[1] for row in rows]
    assert not hasattr(hits(QUERIES, TARGETS)[0], "twice")


def test_a_derived_track_is_exported_and_read_back(tmp_path, write):
    database = kinseek.Database.create(tmp_path / "t.h5", TARGETS, alphabet=Groups)
    groups = strings(database, "group")
    assert groups == {
        name: letters.encode().translate(GROUPS).decode() for name, letters in read_fasta(TARGETS).items()
    }
    assert database[0].tracks["group"] == next(iter(groups.values())) and strings(database) == read_fasta(TARGETS)
    path, expected = write("groups.fa", fasta_text(groups)), hits(TARGETS, TARGETS, alphabet=Groups)
    assert hits(path, database, query_type="group") == expected
    assert (
        hits(TARGETS, kinseek.Database.create(tmp_path / "g.h5", tracks={"group": path}, alphabet=Groups)) == expected
    )
    assert kinseek.align(*list(groups.values())[:2], alphabet=Groups) == kinseek.align(
        *list(read_fasta(TARGETS).values())[:2], alphabet=Groups
    )


def test_a_database_is_indexed_and_appended_to(tmp_path):
    database = kinseek.Database.create(tmp_path / "t.h5", TARGETS, alphabet=Groups)
    database.create_index()
    database.create_index(prefilter=SamePrefix, prefix_length=2)
    database.append(QUERIES)
    assert len(database) == 61 and database.info()["prefix index"] == "length 2"
    opened = kinseek.Database.open(database.path)
    for options, message in (({}, "or pass its class"), ({"alphabet": Groups}, "pass its class as `prefilter`")):
        with pytest.raises(kinseek.KinseekError, match=message):
            opened.append(QUERIES, **options)
    opened.append(QUERIES, alphabet=Groups, prefilter=SamePrefix)
    assert len(opened) == 65


@pytest.mark.parametrize("is_dna", [False, True])
def test_a_prefilter_sees_the_ids(is_dna):
    letters = random_dna(300, np.random.default_rng(1)) if is_dna else next(iter(read_fasta(QUERIES).values()))
    records = {f"{kind}{number} title": letters for number in range(30) for kind in ("cat", "dog")}
    found = {(hit.query, hit.target) for hit in hits(records, records, prefilter=SamePrefix, aligner="gotoh")}
    assert len(found) == 2 * 30 * 30 and all(query[:3] == target[:3] for query, target in found)


def wide_alphabet(letters):
    rng = np.random.default_rng(len(letters))
    matrix = np.triu(rng.integers(-4, 2, (len(letters),) * 2), 1)
    matrix = matrix + matrix.T + np.diag(rng.integers(4, 9, len(letters)))

    class Wide(Alphabet):
        name = "wide"
        tracks = (Track("token", letters, matrix),)

    return Wide, matrix


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize("size", [33, 62, 64, 90])
def test_wide_alphabets_score_as_in_biopython(tmp_path, size, backend):
    letters = (string.ascii_letters + string.digits + string.punctuation.translate(str.maketrans("", "", ">-*")))[
        -size:
    ]
    letters = letters if "X" in letters else "X" + letters[1:]
    (alphabet, matrix), rng = wide_alphabet(letters), np.random.default_rng(1)

    def random(length):
        return "".join(rng.choice(list(letters), length))

    queries = {"every": letters + random(40), "short": random(30)}
    targets = {f"t{n}": random(n + 1) + letters[n:20] + random(n) + queries["every"][20 + n :] for n in range(6)}
    targets |= {"short": queries["short"]} | {f"other{n}": random(50) for n in range(8)}
    theirs = Align.PairwiseAligner(mode="local", open_gap_score=-11, extend_gap_score=-1)
    theirs.substitution_matrix = substitution_matrices.Array(letters, 2, matrix.astype(float))
    options = {"alphabet": alphabet, "query_type": "token", "target_type": "token", "backend": backend}
    database = kinseek.Database.create(tmp_path / "w.h5", targets, alphabet=alphabet, target_type="token")
    assert strings(database) == targets
    found = hits(queries, database, evalue=1e9, prefilter="none", **options)
    assert len(found) == len(queries) * len(targets)
    for hit in found:
        assert hit.raw == theirs.score(queries[hit.query], targets[hit.target])
        assert hit.nident == sum(map(str.__eq__, hit.qaln, hit.taln))
        assert hit.taln.replace("-", "") == targets[hit.target][hit.tstart - 1 : hit.tend]
    significant = hits(queries, database, max_seqs=6, **options)
    assert {hit.target for hit in significant} == {name for name in targets if not name.startswith("other")}
    theirs.mode = "global"
    assert kinseek.align(letters, targets["t3"], mode="global", alphabet=alphabet).score == theirs.score(
        letters, targets["t3"]
    )


def test_a_wide_alphabet_refuses_what_it_cannot_do(tmp_path):
    letters = string.ascii_letters + string.digits + "+/"
    alphabet, _ = wide_alphabet(letters)
    sample = {"a": letters, "b": letters[::-1], "c": letters[5:]}
    testing.check_alphabet(alphabet, sample, sample_type="token")
    options = {"alphabet": alphabet, "target_type": "token"}
    for more in ({}, {"linear": True}, {"min_seq_id": 0.9}):
        assert sorted(len(each.members) for each in kinseek.cluster(sample, **options, **more)) == [1, 2]
    for more in ({"sensitivity": 5}, {"aligner": "banded"}, {"num_iterations": 2}, {"preset": "remote"}, {"diff": 5}):
        with pytest.raises(kinseek.OptionError, match="up to 32 letters, but the track token has 64"):
            hits(sample, sample, query_type="token", **options, **more)
    with pytest.raises(kinseek.OptionError, match="up to 32 letters"):
        kinseek.Database.create(tmp_path / "w.h5", sample, **options).create_index()


class Rna(DnaAlphabet):
    name = "rna"
    tracks = (replace(NUCLEOTIDES, name="rna"),)
    derived = {"rna": "nt"}  # noqa: RUF012

    def derive(self, track, records):
        return records.fields["nt"]


@pytest.mark.parametrize("output", ["tab", "blast6", "sam", "paf"])
def test_a_track_with_complements_counts_as_nucleotides(output):
    rng = np.random.default_rng(1)
    gene = random_dna(200, rng)
    queries, targets = {"q": reverse_complement(gene)}, {"t": gene + random_dna(300, rng) + gene}
    written = {}
    for alphabet in ("dna", Rna):
        stream = io.BytesIO()
        kinseek.search(queries, targets, alphabet=alphabet, aligner="gotoh").write(stream, format=output)
        written[alphabet] = [line for line in stream.getvalue().splitlines() if line.startswith(b"q")]
    assert written[Rna] == written["dna"] and len(written["dna"]) == 2


def test_a_preset_that_is_passed_as_a_class_yields_to_the_users_options():
    class Strict(Preset):
        name = "strict"
        values = {"min_seq_id": 0.5, "max_accept": 1}  # noqa: RUF012

    assert table(QUERIES, TARGETS, preset=Strict) == table(QUERIES, TARGETS, min_seq_id=0.5, max_accept=1) != ""
    assert table(QUERIES, TARGETS, preset=Strict, max_accept=3) == table(QUERIES, TARGETS, min_seq_id=0.5, max_accept=3)


@pytest.mark.parametrize("attribute", ["values", "defaults"])
@pytest.mark.parametrize("options", [{"min_seq_id": 90}, {"e_value": 1e-30}, {"format": "blast6"}, {"evalue": "low"}])
def test_a_preset_s_options_are_checked(attribute, options):
    faulty = type("Faulty", (Preset,), {"name": "faulty", attribute: options})
    with pytest.raises(kinseek.PluginError, match=r"^preset faulty: "):
        kinseek.search(QUERIES, TARGETS, preset=faulty)
