import io
from collections import Counter

import numpy as np
import pytest
from Bio import Align

import kinseek
from helpers import (
    QUERIES,
    STRUCTURES,
    assert_refused,
    fasta_text,
    hits,
    mutate,
    random_dna,
    random_protein,
    random_proteins,
    read_fasta,
    reverse_complement,
    run,
    strings,
    substituted,
    table,
)
from kinseek.workflows.clustering import comparing, linear, sorting

METHODS = [{}, {"sensitivity": 4}, {"linear": True}, {"single_step": True}]


def families(seed, count=25, size=8):
    """Each member descends from an earlier one, so that relatives form chains."""
    rng, sequences = np.random.default_rng(seed), {}
    for family in range(count):
        members = [random_protein(rng.integers(60, 300), rng)]
        while len(members) < size:
            parent = members[rng.integers(len(members))]
            members.append(mutate(parent, rng.choice([0, 0.03, 0.2]), rng)[rng.integers(len(parent) // 8 + 1) :])
        sequences |= {f"f{family}_{seed}_{number}": member for number, member in enumerate(members)}
    return sequences


SEQUENCES = families(1)


def groups(clusters):
    return {cluster.representative: cluster.members for cluster in clusters}


def edges(sequences, **options):
    return {
        (hit.query, hit.target) for hit in hits(sequences, sequences, prefilter="none", **{"coverage": 0.8} | options)
    }


def assert_sound(found, sequences, **options):
    assert Counter(member for members in found.values() for member in members) == Counter(list(sequences))
    assert {(leader, member) for leader, members in found.items() for member in members[1:]} <= edges(
        sequences, **options
    )


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(("mode", "cov_mode"), [(0, 0), (2, 0), (2, 1), (0, 2)])
def test_every_member_meets_the_thresholds_on_any_thread_count(method, mode, cov_mode):
    limits = {"min_seq_id": 0.7, "cov_mode": cov_mode, "coverage": 0.85}
    found, again = (
        groups(kinseek.cluster(SEQUENCES, cluster_mode=mode, threads=n, **limits, **method)) for n in (1, 3)
    )
    assert list(found.items()) == list(again.items()) and 25 < len(found) < 100
    assert_sound(found, SEQUENCES, **limits)
    if mode == 2:
        assert all(len(SEQUENCES[leader]) >= len(SEQUENCES[member]) for leader in found for member in found[leader])


@pytest.mark.parametrize("method", [*METHODS, {"cluster_mode": 1}, {"linear": True, "cluster_mode": 0}], ids=str)
def test_32_threads_with_tiny_tasks_write_the_same_bytes(method, monkeypatch):
    def written(threads):
        with kinseek.cluster(SEQUENCES, min_seq_id=0.7, threads=threads, **method) as clusters:
            clusters.write(lines := io.BytesIO())
        return lines.getvalue()

    monkeypatch.setattr("kinseek.workflows.clustering.methods._LEAST_BANDED_RESIDUES", 1)
    monkeypatch.setattr("kinseek.base.memory.THREAD_BYTES", 1)
    expected = written(1)
    monkeypatch.setattr(sorting, "PART_ROWS", 16)
    monkeypatch.setattr(comparing, "_TASK_RESIDUES", 10_000)
    monkeypatch.setattr(linear, "_BLOCK_CELLS", 100)
    monkeypatch.setattr(linear, "_FEWEST_GROUP_HASHES", 50)
    assert written(32) == expected and expected.count(b"\n") == len(SEQUENCES)


def test_biopython_confirms_the_members():
    aligner = Align.PairwiseAligner(
        mode="local",
        substitution_matrix=Align.substitution_matrices.load("BLOSUM62"),
        open_gap_score=-11,
        extend_gap_score=-1,
    )
    for leader, members in groups(kinseek.cluster(SEQUENCES, min_seq_id=0.7, comp_bias_corr=False)).items():
        for member in members[1:]:
            found = aligner.align(SEQUENCES[leader], SEQUENCES[member])[0]
            covered = (found.coordinates[:, -1] - found.coordinates[:, 0]) / [
                len(SEQUENCES[leader]),
                len(SEQUENCES[member]),
            ]
            assert found.counts().identities / found.length >= 0.69 and covered.min() >= 0.78


def test_components_are_those_of_the_search():
    component = {name: {name} for name in SEQUENCES}
    for a, b in edges(SEQUENCES, min_seq_id=0.9):
        component |= dict.fromkeys(joined := component[a] | component[b], joined)
    found = kinseek.cluster(SEQUENCES, min_seq_id=0.9, cluster_mode=1)
    assert {frozenset(cluster.members) for cluster in found} == set(map(frozenset, component.values()))


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_identical_tiny_and_repetitive_sets(method):
    def sizes(*sequences):
        given = [(f"s{number}", text) for number, text in enumerate(sequences)]
        return [len(cluster.members) for cluster in kinseek.cluster(given, target_type="protein", **method)]

    assert sizes("M") == [1]
    assert sizes("M", "MK", "M", "XXXX", "XXXX") == [2, 1, 2]
    assert sizes(*[SEQUENCES["f0_1_0"]] * 3000) == [3000]
    assert sizes(*("QPSW" * length for length in range(100, 110)), "Q" * 300, "Q" * 300) == [10, 2]


def test_long_chains_end_in_one_eager_round(monkeypatch):
    long = random_protein(3000, np.random.default_rng(3))
    windows = {f"w{n}": long[15 * n : 15 * n + 200 - n] for n in range(100)}
    monkeypatch.setattr(linear, "GREEDY_ROUNDS", 2)
    assert_sound(found := groups(kinseek.cluster(windows, linear=True)), windows)
    assert len(found) < 55


@pytest.mark.parametrize("method", METHODS[::2], ids=str)
def test_dna_on_either_strand(method):
    rng, genes = np.random.default_rng(2), {}
    for number in range(6):
        gene = random_dna(5000 if number == 0 else 400, rng)
        genes |= {f"g{number}": gene, f"g{number}r": reverse_complement(gene[:200] + "A" + gene[205:])}
    assert groups(kinseek.cluster(genes, min_seq_id=0.95, **method)) == {f"g{n}": [f"g{n}", f"g{n}r"] for n in range(6)}
    with pytest.raises(kinseek.OptionError, match="translated"):
        kinseek.cluster(genes, alphabet="protein", **method)


def test_structures_meet_a_tmscore():
    options = {"coverage": 0.5, "threshold_alone": False}
    loose, strict = (groups(kinseek.cluster(STRUCTURES, tmscore_threshold=bar, **options)) for bar in (0.3, 0.99))
    scores = {(hit.query, hit.target): hit.alntmscore for hit in hits(STRUCTURES, STRUCTURES)}
    assert len(loose) < len(strict)
    for found, bar in ((loose, 0.3), (strict, 0.99)):
        assert all(scores[leader, member] >= bar for leader in found for member in found[leader][1:])


def test_an_update_keeps_ids_and_loses_nothing(tmp_path):
    old = kinseek.cluster(SEQUENCES, min_seq_id=0.7)
    old.write(path := tmp_path / "clusters.tsv")
    gone, other, *_ = (cluster for cluster in old if len(cluster.members) > 3)
    new = families(2, 3) | {"copy": SEQUENCES[other.id], "kin": SEQUENCES[other.id][1:]} | SEQUENCES
    new[other.members[1]] = random_protein(100, np.random.default_rng(0))
    del new[gone.id]
    for _ in range(2):
        updated = kinseek.cluster(new, min_seq_id=0.7, update=path)
        updated.write(path)
        by_id = {cluster.id: cluster for cluster in updated}
        assert_sound(groups(updated), new, min_seq_id=0.7)
        assert by_id[gone.id].representative in gone.members[1:] and {"copy", "kin"} <= set(by_id[other.id].members)
        for cluster in (cluster for cluster in old if cluster != gone):
            assert set(cluster.members) - set(by_id[cluster.id].members) <= {other.members[1]}
    assert f"{by_id[gone.id].representative}\t{gone.id}\n" in path.read_text()


def test_a_close_call_in_a_band_is_decided_by_the_optimal_alignment():
    core, tail = random_protein(300, np.random.default_rng(0)), "WCWHWCWYWC"
    changed = "".join("X" if at % 25 == 12 else letter for at, letter in enumerate(core))
    pair = {"long": core + "GS" * 20 + tail, "short": changed + tail}
    (banded,), (optimal,) = (
        hits({"long": pair["long"]}, {"short": pair["short"]}, aligner=aligner) for aligner in ("banded", "gotoh")
    )
    assert 0.84 < optimal.fident < 0.93 < banded.fident
    assert [len(kinseek.cluster(pair, linear=True, min_seq_id=least)) for least in (0.84, 0.93)] == [1, 2]


def test_a_table_of_hits(write):
    path = write("hits.m8", table(SEQUENCES, SEQUENCES, prefilter="none"))
    for mode in (1, 2):
        expected, found = (
            kinseek.cluster(SEQUENCES, min_seq_id=0.9005, cluster_mode=mode, **how)
            for how in ({"single_step": True}, {"hits": path})
        )
        assert len(found) == len(expected)
    pairs = write("pairs.tsv", "a\tb\r\nc\tb\r\nd\td\r\n")
    assert run("cluster", "--hits", pairs, check=True).stdout == b"b\tb\nb\ta\nb\tc\nd\td\n"
    from_r = write("quoted.tsv", '"query"\t"target"\n"a"\t"b"\n"c"\t"b"\n"d"\t"d"\n')
    assert run("cluster", "--hits", from_r).stdout == b"b\tb\nb\ta\nb\tc\nd\td\n"
    assert_refused(run("cluster", "--hits", pairs, "-c", 0.5), pairs, "--coverage")
    assert_refused(run("cluster", QUERIES, "--hits", pairs), pairs, "line 1", "'a'")


def test_the_files_of_the_commands(write, tmp_path):
    fasta, found = write("in.fasta", fasta_text(SEQUENCES)), groups(kinseek.cluster(SEQUENCES, min_seq_id=0.7))
    run("easy-cluster", fasta, "out", "tmp", "--min-seq-id", 0.7, "--cluster-reassign", cwd=tmp_path, check=True)
    lines = "".join(f"{leader}\t{member}\n" for leader in found for member in found[leader])
    assert (tmp_path / "out_cluster.tsv").read_text() == lines
    assert read_fasta(tmp_path / "out_rep_seq.fasta") == {leader: SEQUENCES[leader] for leader in found}
    blocks = (f">{leader}\n" + fasta_text({member: SEQUENCES[member] for member in found[leader]}) for leader in found)
    assert (tmp_path / "out_all_seqs.fasta").read_text() == "".join(blocks)
    run("easy-linclust", fasta, "lin", "tmp", "--kmer-per-seq", 30, cwd=tmp_path, check=True)
    assert (tmp_path / "lin_cluster.tsv").read_bytes() == run("cluster", fasta, "--linear", "--kmer-per-seq", 30).stdout

    run(
        "cluster", fasta, "--min-seq-id", 0.7, "--alignments", "out.a3m", "--profiles", "p.h5", cwd=tmp_path, check=True
    )
    alignments = (tmp_path / "out.a3m").read_text().split("\0")
    assert [{line[1:].split("/")[0] for line in text.splitlines()[::2]} for text in alignments] == list(
        map(set, found.values())
    )
    assert list(strings(kinseek.Database.open(tmp_path / "p.h5"))) == list(found)
    assert_refused(run("cluster", fasta, "-o", fasta), "also an input")
    assert_refused(run("cluster", fasta, "--linear", "--single-step"), "cannot be combined")
    assert_refused(run("easy-cluster", fasta, "out", "tmp", "--num-iterations", 2), "does not apply")


def test_an_expanded_search_finds_the_members(tmp_path):
    database, queries = kinseek.Database.create(tmp_path / "db.h5", SEQUENCES), dict(list(SEQUENCES.items())[::16])
    with pytest.raises(kinseek.OptionError, match="--store"):
        kinseek.search(queries, database, expand=True)
    kinseek.cluster(database).store()
    database.append({"late": SEQUENCES["f0_1_0"][2:]})
    assert database.info()["clusters"] < 50
    assert table(queries, database, expand=True) == table(queries, database) and "late" in table(queries, database)
    assert len(hits(queries, database, expand=True, max_seqs=1)) > 3 * len(queries)


def test_reciprocal_best_hits_keep_ties_and_are_symmetric(write, tmp_path):
    rng, base = np.random.default_rng(5), random_proteins(20, (80, 200), 5)
    a = {f"a{name}": mutate(text, 0.1, rng) for name, text in base.items()} | {
        "paralog": mutate(base["random0"], 0.4, rng)
    }
    b = {f"b{name}": mutate(text, 0.1, rng) for name, text in base.items()}
    b["twin"] = b["brandom1"]
    for options in ({}, {"comp_bias_corr": True}):
        there, back = (
            [hit for result in kinseek.rbh(*sides, **options) for hit in result.hits] for sides in ((a, b), (b, a))
        )
        assert {(h.query, h.target) for h in there} == {(f"a{name}", f"b{name}") for name in base} | {
            ("arandom1", "twin")
        }
        assert {(h.query, h.target, h.raw, h.bits, h.evalue) for h in there} == {
            (h.target, h.query, h.raw, h.bits, h.evalue) for h in back
        }
    files = write("a.fasta", fasta_text(a)), write("b.fasta", fasta_text(b))
    run("easy-rbh", *files, tmp_path / "out.m8", "tmp", check=True)
    assert (
        (tmp_path / "out.m8").read_bytes()
        == run("rbh", "-", files[1], "--bit-scale", "mmseqs", input=files[0].read_bytes(), check=True).stdout
        != b""
    )


def test_peptides_are_clustered_by_their_kmers_without_a_scan(monkeypatch):
    rng = np.random.default_rng(6)
    originals = random_proteins(300, (16, 30), 6)
    peptides = originals | {
        f"{name}_variant": substituted(each, [rng.integers(5, 11)], "ACDEFGHIKLMNPQRSTVWY")
        for name, each in originals.items()
    }
    with kinseek.cluster(peptides, min_seq_id=0.9, prefilter="kmer", single_step=True, scan_peptides=True) as scanned:
        expected = len(scanned)
    monkeypatch.setattr("kinseek_plugins.prefilters.kmer.scan", None)
    with kinseek.cluster(peptides, min_seq_id=0.9, prefilter="kmer", single_step=True) as seeded:
        assert len(seeded) == expected <= 305
