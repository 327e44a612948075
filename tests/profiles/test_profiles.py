import gzip
import io
import math
import pickle
from unittest import mock

import numpy as np
import pytest
from Bio import AlignIO

import kinseek
from helpers import (
    QUERIES,
    ROOT,
    STRUCTURES,
    TARGETS,
    assert_refused,
    exported,
    hits,
    mutate,
    random_dna,
    random_protein,
    random_proteins,
    read_fasta,
    reverse_complement,
    run,
    strings,
    table,
)
from kinseek import Profile
from kinseek.engine.variants.profile_targets import ProfileTargetPipeline
from kinseek_alphabets.protein import AMINO_ACIDS

PREFILTERS = ["gapless", "kmer", "none"]


@pytest.fixture(scope="module")
def family():
    """Far members share only some conserved positions with the query. Near ones share much of the rest too."""
    rng = np.random.default_rng(1)
    query = random_protein(150, rng)
    conserved = rng.random(150) < 0.17

    def member(share):
        return "".join(np.where(conserved, list(query), list(mutate(query, share, rng))))

    near, far = ({f"{name}{n}": member(share) for n in range(25)} for name, share in (("near", 0.6), ("far", 1)))
    far = {name: mutate(sequence, 0.25, rng) for name, sequence in far.items()}
    return query, near, far, near | far | random_proteins(300, (100, 300), seed=2)


def names(found, prefix):
    return sum(hit.target.startswith(prefix) for hit in found)


@pytest.mark.parametrize("prefilter", PREFILTERS)
def test_rounds_find_distant_members_keep_accepted_hits_and_stop_when_converged(family, prefilter):
    query, _, _, targets = family
    options = {"prefilter": prefilter, **({"sensitivity": 9.5} if prefilter == "kmer" else {})}
    options["e_profile"] = 0.001  # Every reported hit is then an accepted one.
    first, third = (hits({"q": query}, targets, num_iterations=rounds, **options) for rounds in (1, 3))
    assert names(first, "far") < 8 and names(third, "far") > 17 and names(third, "random") == 0
    assert set(first) <= set(third) and len({hit.target for hit in third}) == len(third)
    work = []
    for rounds in (8, 30):
        results = kinseek.search({"q": query, "lonely": "MKWWCHHYF" * 5}, targets, num_iterations=rounds, **options)
        work.append((list(results), results.report.survivors["prefilter"]))
    assert work[0] == work[1]


def test_iterated_hits_do_not_depend_on_other_queries_threads_or_backend():
    expected = table(QUERIES, TARGETS, num_iterations=3, evalue=1, threads=1)
    assert (
        "".join(
            table([query], TARGETS, num_iterations=3, evalue=1, backend="reference")
            for query in read_fasta(QUERIES).items()
        )
        == expected
    )
    assert expected != table(QUERIES, TARGETS, evalue=1)


def test_chance_hits_of_profiles_stay_below_their_evalues():
    rng, profiles = np.random.default_rng(3), []
    for name, sequence in random_proteins(100, (60, 250), seed=4).items():
        profiles.append(
            Profile.from_alignment([mutate(sequence, 0.45, rng) for _ in range(rng.integers(2, 40))], name=name)
        )
    sequences = random_proteins(100, (60, 400), seed=5)
    for query, target in ((profiles, sequences), (sequences, profiles)):
        evalues = np.array([hit.evalue for hit in hits(query, target, prefilter="none", evalue=1)])
        assert 15 < len(evalues) <= 130 and (evalues < 0.05).sum() <= 12


def test_structures_nucleotides_and_translations_iterate():
    rng = np.random.default_rng(6)
    assert set(hits(STRUCTURES, STRUCTURES, evalue=1e-3)) == set(
        hits(STRUCTURES, STRUCTURES, evalue=1e-3, num_iterations=2)
    )
    gene = random_dna(300, rng)
    copies = ["".join(np.where(rng.random(300) < 0.2, list(random_dna(300, rng)), list(gene))) for _ in range(6)]
    genome = {
        "g": "".join(
            random_dna(99, rng) + (reverse_complement(copy) if n % 2 else copy) for n, copy in enumerate(copies)
        )
    }
    assert sorted(hit.qframe for hit in hits({"q": gene}, genome, num_iterations=3)) == [-1, -1, -1, 1, 1, 1]
    assert sorted(hit.qframe for hit in hits(Profile.from_alignment(copies), genome)) == [-1, -1, -1, 1, 1, 1]
    assert sorted(hit.qframe for hit in hits(genome, Profile.from_alignment(copies))) == [-1, -1, -1, 1, 1, 1]
    assert set(hits({"q": gene}, genome, alphabet="protein")) <= set(
        hits({"q": gene}, genome, alphabet="protein", num_iterations=2, e_profile=0.001)
    )


@pytest.mark.parametrize("prefilter", PREFILTERS)
def test_profiles_as_targets_give_a_hit_for_each_domain(family, prefilter, tmp_path):
    _, near, _, _ = family
    rng, members = np.random.default_rng(7), list(near.values())
    other = next(iter(read_fasta(QUERIES).values()))
    database = kinseek.Database.create(
        tmp_path / "p.h5",
        [Profile.from_alignment(members[3:], name="near"), Profile.from_alignment([other], name="other")],
    )
    protein = members[0][:70] + "WWWW" + members[0][70:] + random_protein(80, rng) + other + members[1]
    queries = {"three": protein, "none": random_protein(200, rng), "one": members[2]}
    three, none, one = kinseek.search(queries, database, prefilter=prefilter)
    assert [(hit.target, round(hit.qstart, -2)) for hit in sorted(three.hits, key=lambda hit: hit.qstart)] == [
        ("near", 0),
        ("other", 200),
        ("near", 400),
    ]
    assert none.hits == [] and len(one.hits) == 1
    for hit in three.hits:
        assert hit.qaln.replace("-", "") == protein[hit.qstart - 1 : hit.qend] and ("4I" in hit.cigar) == (
            hit.qstart < 50
        )
        assert hit.taln.replace("-", "") == strings(database)[hit.target][hit.tstart - 1 : hit.tend]
    with mock.patch.object(ProfileTargetPipeline, "batch_residues", 10):
        assert list(kinseek.search(queries, database, prefilter=prefilter)) == [three, none, one]
    assert [hit.query for hit in hits(queries, database, prefilter=prefilter, coverage=0.8, cov_mode=2)] == ["one"]
    assert_refused(run("search", database.path, database.path), "only sequences can search")


ROWS = ["MKVLA-WEHC", "MRILAGW-HC", "-KVFSGWDHC"]
STOCKHOLM = (
    "# STOCKHOLM 1.0\n#=GF ID fam\n" + "".join(f"s{n} {row.replace('-', '.')}\n" for n, row in enumerate(ROWS)) + "//\n"
)
A3M = ">fam\nMKVLAWEHC\n>s1\nMRILAgW-HC\n>s2\n-KVFSgWDHC\n"
FILES = {
    "stockholm": STOCKHOLM,
    "gzip": gzip.compress(STOCKHOLM.encode()),
    "utf-16, crlf": STOCKHOLM.replace("\n", "\r\n").encode("utf-16"),
    "latin-1": STOCKHOLM.replace("#=GF ID", "#=GF AU S\xf6ding\n#=GF ID").encode("latin-1"),
    "no id": STOCKHOLM.replace("#=GF ID fam\n", ""),
    "interleaved": "# STOCKHOLM 1.0\n"
    + "\n".join(
        "".join(f"s{n} {row[at : at + 5]}\n#=GR s{n} SS HHHHH\n" for n, row in enumerate(ROWS)) for at in (0, 5)
    )
    + "//",
    "a3m": A3M,
    "a3m with extras": "#9\t1\n>ss_pred\nCCHHHHHCC\n>ss_conf\n987654321\n" + A3M.replace("MRILAg", "MRILA\ng") + "\0",
    "aligned fasta": "".join(f">{name}\n{row}\n" for name, row in zip(("fam", "s1", "s2"), ROWS, strict=True)),
    "lower-case fasta": "".join(
        f">{name}\n{row.lower()}\n" for name, row in zip(("fam", "s1", "s2"), ROWS, strict=True)
    ),
}


@pytest.mark.parametrize("variant", FILES)
def test_ordinary_alignment_files_read_alike(write, variant):
    (profile,) = Profile.read(write("fam.txt", FILES[variant]))
    assert (profile.name, len(profile), profile.consensus[:3]) == ("fam", 9, "MKV")
    np.testing.assert_array_equal(profile.bits(), Profile.from_alignment(ROWS).bits())


def test_match_modes_many_alignments_and_export(write, tmp_path):
    assert [len(Profile.from_alignment(ROWS, match_mode=1, match_ratio=ratio)) for ratio in (0.5, 1)] == [10, 7]
    inputs = (
        write("a.sto", STOCKHOLM + STOCKHOLM.replace("fam", "two")),
        write("b.a3m", A3M + "\0" + A3M.replace("fam", "four")),
    )
    run("profile", *inputs, "-o", tmp_path / "p.h5", check=True)
    assert list(exported(kinseek.Database.open(tmp_path / "p.h5")).split())[::2] == [">fam", ">two", ">fam", ">four"]
    lines = run("export", tmp_path / "p.h5", "--pssm").stdout.decode().splitlines()
    assert lines[1].split() == ["position", "consensus", *"ACDEFGHIKLMNPQRSTVWY"]
    np.testing.assert_array_equal(
        [list(map(float, line.split()[2:])) for line in lines[2:11]], Profile.from_alignment(ROWS).bits()
    )
    assert_refused(run("search", inputs[0], TARGETS), "kinseek profile")


def test_hhm_files(write):
    letters = "ACDEFGHIKLMNPQRSTVWY"
    text = (
        "HHsearch 1.5\nNAME  fam a family\nSEQ\n>fam\nWK\n#\nNULL   "
        + "4322\t" * 20
        + "\nHMM    "
        + "\t".join(letters)
        + "\n  M->M M->I\n  0 * * 0 * 0 * * * *\n"
    )
    for number, shares in enumerate(({"W": 1}, {"K": 0.25, "R": 0.75}), 1):
        values = [str(round(-1000 * math.log2(shares[letter]))) if letter in shares else "*" for letter in letters]
        text += f"K {number} {' '.join(values)} {number}\n  0 * * * * * * {1000 * number**3} 0 0\n\n"
    first, _ = Profile.read(write("a.hhm", (text + "//\n") * 2))
    assert (first.header, first.consensus) == ("fam a family", "WR")
    np.testing.assert_array_equal(first.bits()[0], Profile.from_alignment(["W"], alphabet="protein").bits()[0])
    assert first.bits()[1, letters.index("R")] > 3
    with pytest.raises(kinseek.InputError, match="truncated"):
        list(Profile.read(write("cut.hhm", text)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (STOCKHOLM[:-3], "truncated"),
        (STOCKHOLM.replace("MRILAGW", "MRIL"), "row s1: has 7 columns"),
        (">a\nMKV\n>b\nMK\n", "row b"),
        (">a\nMK%\n", "line 2"),
        ("", "empty"),
        ("hello", "is not Stockholm"),
        (">a\n---\n", "no column"),
    ],
)
def test_bad_alignments_are_named(write, content, cause):
    with pytest.raises(kinseek.InputError, match=f"bad.*{cause}"):
        list(Profile.read(write("bad", content)))


def written(query, target, format, **options):
    stream = io.BytesIO()
    kinseek.search(query, target, **options).write(stream, format=format)
    return stream.getvalue().decode()


def test_a3m_and_stockholm_are_centred_on_the_unchanged_query(write):
    queries = {name: f"X{sequence[:50]}U{sequence[54:]}" for name, sequence in read_fasta(QUERIES).items()} | {
        "lonely": "MKWXC"
    }
    blocks = written(queries, TARGETS, "a3m", num_iterations=2).split("\0")
    stockholm = list(AlignIO.parse(io.StringIO(written(queries, TARGETS, "stockholm", num_iterations=2)), "stockholm"))
    targets = read_fasta(TARGETS)
    for (name, query), block, alignment in zip(queries.items(), blocks, stockholm, strict=True):
        headers, rows = block.splitlines()[::2], block.splitlines()[1::2]
        assert (headers[0], rows[0]) == (f">{name}", query) and (len(rows) > 4 or name == "lonely")
        assert {sum(not letter.islower() for letter in row) for row in rows} == {len(query)}
        for header, row in zip(headers[1:], rows[1:], strict=True):
            target, _, stretch = header[1:].split()[0].rpartition("/")
            start, end = map(int, stretch.split("-"))
            assert row.replace("-", "").upper() == targets[target][start - 1 : end]
        positions = [letter == "x" for letter in alignment.column_annotations["reference_annotation"]]
        assert [
            "".join(x for x, position in zip(record.seq, positions, strict=True) if position or x.islower())
            for record in alignment
        ] == rows
    direct = Profile.from_result(next(kinseek.search(queries, TARGETS, num_iterations=2)))
    np.testing.assert_array_equal(next(Profile.read(write("q.a3m", blocks[0]))).bits(), direct.bits())
    with pytest.raises(kinseek.OptionError, match="not translated"):
        written({"dna": "ACGT" * 50}, TARGETS, "a3m")


def test_a_file_per_query_stays_in_its_folder(write, tmp_path):
    sequence = next(iter(read_fasta(QUERIES).values()))
    queries = write("q.fa", f">../a|b\n{sequence}\n>same\n{sequence}\n>same\nMKWC\n")
    run("search", queries, TARGETS, "--format", "a3m", "--per-query", "-o", tmp_path / "out", check=True)
    files = sorted((tmp_path / "out").iterdir())
    assert [file.name for file in files] == ["_._a_b.a3m", "same.a3m", "same~2.a3m"]
    assert "\0".join(file.read_text() for file in files) == written(queries, TARGETS, "a3m")


def test_profiles_from_a_search_of_structures(tmp_path):
    run("profile", STRUCTURES, "--search", STRUCTURES, "-o", tmp_path / "p.h5", check=True)
    profiles = kinseek.Database.open(tmp_path / "p.h5")
    assert profiles.alphabet == "3di+aa"
    expected = {(hit.query, hit.target) for hit in hits(STRUCTURES, STRUCTURES, evalue=1e-4)}
    for query, target in ((profiles, STRUCTURES), (STRUCTURES, profiles)):
        assert {(hit.query, hit.target) for hit in hits(query, target, evalue=1e-4)} == expected


def test_arrays_in_any_unit_or_order_search_like_the_sequence():
    name, sequence = next(iter(read_fasta(QUERIES).items()))
    rows = AMINO_ACIDS.scores[AMINO_ACIDS.encode(np.frombuffer(sequence.encode(), np.uint8)), :20].astype(float)
    logits = 0.3176 * rows + np.log(AMINO_ACIDS.frequencies[:20]) + np.arange(len(rows))[:, None]
    expected = hits({name: sequence}, TARGETS)
    for profile in (
        Profile.from_scores(100 * rows),
        pickle.loads(
            pickle.dumps(Profile.from_logits(np.c_[logits[:, ::-1], logits[:, 0]], letters="YWVTSRQPNMLKIHGFEDCA<"))
        ),
    ):
        found = hits(profile, TARGETS)
        assert profile.consensus.count("G") >= sequence.count("G") and {hit.target for hit in found} == {
            hit.target for hit in expected
        }
        assert found[0].raw == pytest.approx(expected[0].raw, rel=0.05)
    for array, cause in ((rows[:, :5], "20 columns"), (rows * np.nan, "position 1"), (rows + 9, "from_logits")):
        with pytest.raises(kinseek.InputError, match=cause):
            Profile.from_scores(array)


def test_real_alignment_files(data):
    found = {path.name: list(Profile.read(path)) for path in (data / "msa").iterdir()}
    assert (
        found["pfam8.seed.txt"][0].header.startswith("Cyclin_N PF00134")
        and found["globins4.sto"][0].name == "globins4"
        and len(found["query.a3m"][0]) == 431
    )
    assert len(hits(found["Pkinase.sto"], data / "uniprot20k.fasta.gz", max_seqs=1000)) > 300


def test_format_version_1_keeps_profiles():
    stored = kinseek.Database.open(ROOT / "tests/fixtures/v1-profiles.h5")
    stored.verify()
    assert exported(stored, pssm=True).count("\n") == 2 + 168
    assert len(hits(stored, TARGETS)) >= 9
