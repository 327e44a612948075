import gzip

import numpy as np
import pytest

import kinseek
from helpers import (
    QUERIES,
    STRUCTURES,
    TARGETS,
    assert_refused,
    fasta_text,
    gene_for,
    hits,
    mutate,
    random_protein,
    random_proteins,
    read_fasta,
    reverse_complement,
    run,
    table,
)
from kinseek.plugin import Hmm, ProfileModel
from kinseek.scoring import biased_stretches
from kinseek_alphabets import convolution
from kinseek_alphabets.protein import context_model

PROTEINS = read_fasta(QUERIES)
RUVC = next(iter(PROTEINS.values()))
COLUMNS = "query,target,cigar,qstart,tstart,raw,evalue,bits"


def pairs(found):
    return {(hit.query, hit.target) for hit in found}


def test_it_keeps_the_default_hits_and_makes_the_distant_ones_surer():
    usual, remote = (hits(QUERIES, TARGETS, preset=preset) for preset in (None, "remote"))
    assert pairs(usual) <= pairs(remote)
    evalues = {(hit.query, hit.target): hit.evalue for hit in remote}
    gains = [hit.evalue / evalues[hit.query, hit.target] for hit in usual if hit.fident < 0.3]
    assert len(gains) >= 4 and np.median(gains) > 100


def test_it_scans_without_gaps_unless_a_sensitivity_is_given():
    for flags, prefilter in (((), b"prefilter gapless"), (("-s", "7.5"), b"prefilter kmer")):
        assert prefilter in run("search", QUERIES, TARGETS, "--preset", "remote", *flags, check=True).stderr


@pytest.mark.parametrize(
    "options",
    [{"prefilter": name} for name in ("kmer", "sparse", "none")] + [{"backend": "reference"}, {"threads": 1}],
    ids=str,
)
def test_a_hit_is_the_same_whatever_finds_it(options):
    query, columns = {"RuvC": RUVC}, "target,cigar,evalue,bits"
    assert table(query, TARGETS, columns, preset="remote", **options) == table(query, TARGETS, columns, preset="remote")


@pytest.mark.parametrize("rounds", [1, 3])
def test_hits_do_not_depend_on_the_other_queries(rounds):
    queries, options = (
        {"short": "W", **PROTEINS, "unknown": "X" * 30},
        {"preset": "remote", "evalue": 10, "num_iterations": rounds},
    )
    alone = "".join(table([query], TARGETS, COLUMNS, query_type="protein", **options) for query in queries.items())
    assert table(queries, TARGETS, COLUMNS, **options) == alone and "unknown" not in alone


def test_translated_queries_and_targets():
    gene = reverse_complement(gene_for(RUVC, np.random.default_rng(1)))
    expected = {hit.target for hit in hits({"q": RUVC}, TARGETS, preset="remote")}
    found = hits({"q": gene}, TARGETS, preset="remote")
    assert {hit.target for hit in found} == expected and all(hit.qstart > hit.qend for hit in found)
    (hit,) = hits({"q": RUVC}, {"gene": gene}, preset="remote")
    assert hit.fident == 1 and hit.qcov > 0.95


@pytest.mark.parametrize("kind", ["random", "reversed", "skewed"])
def test_evalues_are_honest(kind, request, write):
    rng, real = np.random.default_rng(1), [*read_fasta(TARGETS).values()]
    queries = {f"q{n}": protein[: rng.integers(30, 300)] for n, protein in enumerate(real)}
    targets = random_proteins(400, (30, 600), seed=2)
    if kind == "reversed":
        text = gzip.decompress((request.getfixturevalue("data") / "uniprot20k.fasta.gz").read_bytes())
        proteins = list(read_fasta(write("uniprot.fasta", text)).items())
        queries, targets = dict(proteins[::200]), {name: protein[::-1] for name, protein in proteins[1::40]}
    if kind == "skewed":
        rich = [rng.choice(list(letters), 150) for letters in ("LIVFAG", "EKQRLA", "PSTGQ", "NKIYF") for _ in range(40)]
        skewed = {f"s{n}": mutate("".join(letters), 0.4, rng) for n, letters in enumerate(rich)}
        queries, targets = dict(list(skewed.items())[::4]), {k: v for n, (k, v) in enumerate(skewed.items()) if n % 4}
    evalues = np.array([hit.evalue for hit in hits(queries, targets, preset="remote", evalue=1)])
    assert len(evalues) <= len(queries) and (evalues <= 0.01).sum() <= 2
    assert kind == "skewed" or len(evalues) >= 0.05 * len(queries)


BIASES = {
    "coiled coil": ("LIVMA", "EKQAS", "EKQAD", "LLLAY", "EKQR", "EKQASN", "EKQRL"),
    "mucin": ("TTTTSSPPAEV",) * 7,
    "membrane": ("LLLIIVVFFAAGSTMWY",) * 7,
}


def biased(kind, heptads, rng):
    return "".join(rng.choice(list(letters)) for letters in BIASES[kind] * heptads)


def test_unrelated_coiled_coils_are_no_hits():
    rng = np.random.default_rng(1)
    coils = {f"c{n}": biased("coiled coil", 50, rng) for n in range(20)}
    assert pairs(hits(coils, coils, preset="remote")) == {(name, name) for name in coils}
    assert len(hits(coils, coils)) > 10 * len(coils)


@pytest.mark.parametrize("kind", BIASES)
@pytest.mark.parametrize("form", ["proteins", "other order", "genes", "stored profiles", "frameshifts"])
def test_a_domain_keeps_its_evidence_beside_a_shared_bias(kind, form):
    rng = np.random.default_rng(2)
    domains = {f"d{n}": random_protein(90, rng) for n in range(8)}
    copies = {name: mutate(domain, 0.4, rng) for name, domain in domains.items()}
    alone = {hit.query: hit.bits for hit in hits(domains, copies, preset="remote")}
    queries = {name: domain + biased(kind, 70, rng) for name, domain in domains.items()}
    order = -1 if form == "other order" else 1
    targets = {name: "".join([copy, biased(kind, 70, rng)][::order]) for name, copy in copies.items()}
    options = {"preset": "remote", "frameshift": 15 if form == "frameshifts" else None}
    if form in ("genes", "frameshifts"):
        targets = {name: gene_for(protein, rng) for name, protein in targets.items()}
    if form == "stored profiles":
        made = [kinseek.Profile.from_alignment([each], name=n, profile_model="context") for n, each in queries.items()]
        queries, targets = targets, made
    found = [hit for hit in hits(queries, targets, **options) if hit.query == hit.target]
    assert sorted(hit.query for hit in found) == sorted(domains)
    assert all(hit.qstart < 45 < hit.qend for hit in found)
    assert np.median([hit.bits - alone[hit.query] for hit in found]) > -12


def test_a_domain_is_found_beside_a_bias_that_the_query_does_not_show(monkeypatch):
    monkeypatch.setattr(biased_stretches, "biased_positions", lambda profiles: np.zeros(profiles.offsets[-1], bool))
    rng = np.random.default_rng(4)
    domain = random_protein(70, rng)
    query, target = domain + biased("mucin", 40, rng), biased("mucin", 60, rng) + mutate(domain, 0.4, rng)
    (hit,) = hits({"q": query}, {"t": target}, preset="remote")
    assert hit.qend < 80 and hit.evalue < 1e-6


def test_relatives_stay_aligned_along_their_coiled_coil():
    rng = np.random.default_rng(3)
    protein = RUVC + biased("coiled coil", 60, rng)
    (hit,) = hits({"q": protein}, {"t": mutate(protein, 0.5, rng)}, preset="remote")
    assert hit.qcov > 0.9


def test_a_peptide_and_a_repeat_find_their_copies():
    queries = {"peptide": RUVC[20:38], "repeat": "GPP" * 40}
    found = pairs(hits(queries, {**read_fasta(TARGETS), "own": RUVC, "collagen": "GPP" * 50}, preset="remote"))
    assert {("peptide", "own"), ("repeat", "collagen")} <= found


def test_a_weak_further_match_gets_no_credit_for_the_strong_one_beside_it():
    rng = np.random.default_rng(3)
    targets = {f"t{n}": random_protein(60, rng) + RUVC[40:120] + random_protein(60, rng) for n in range(30)}
    found = hits({"q": RUVC}, targets, preset="remote", alt_ali=5)
    assert sorted(hit.target for hit in found) == sorted(targets)


def test_the_model_gives_an_alignments_pseudocounts(tmp_path, write):
    lone = kinseek.Profile.from_alignment([RUVC], name="q", profile_model="context")
    assert table(lone, TARGETS, "target,cigar,raw") == table({"q": RUVC}, TARGETS, "target,cigar,raw", preset="remote")
    rows = {"q": RUVC, "other": "-" * 20 + mutate(RUVC[20:], 0.5, np.random.default_rng(1))}
    run("profile", write("two.afa", fasta_text(rows)), "--preset", "remote", "-o", tmp_path / "two.h5", check=True)
    made = kinseek.Profile.from_alignment(list(rows.values()), name="q", profile_model="context")
    assert table(tmp_path / "two.h5", TARGETS, COLUMNS) == table(made, TARGETS, COLUMNS) != ""
    assert np.abs(made.bits() - lone.bits())[:10].max() < 0.5 < np.abs(made.bits() - lone.bits())[20:].max()


def test_rounds_strengthen_what_the_first_left_out():
    query, options = {"q": list(PROTEINS.values())[3]}, {"preset": "remote", "e_profile": 1e-20}
    first, later = ({hit.target: hit.bits for hit in hits(query, TARGETS, num_iterations=n, **options)} for n in (1, 2))
    assert first.keys() <= later.keys() and sum(later[target] - first[target] for target in first) > 5


def test_workflows_take_the_preset():
    assert len(list(kinseek.rbh(QUERIES, TARGETS, preset="remote"))) == len(PROTEINS)
    with (
        kinseek.cluster(TARGETS, preset="remote", coverage=0.5) as remote,
        kinseek.cluster(TARGETS, coverage=0.5) as usual,
    ):
        assert len(remote) <= len(usual) + 1


def test_its_index_is_the_usual_one(tmp_path):
    database = kinseek.Database.create(tmp_path / "t.h5", TARGETS)
    database.create_index(preset="remote")
    process = run("search", QUERIES, tmp_path / "t.h5", "--preset", "remote", "-s", "7.5", "-v", check=True)
    assert b"mapped from the database" in process.stderr


def test_other_alphabets_and_bad_weights_are_refused(write, tmp_path):
    assert_refused(
        run("search", STRUCTURES, STRUCTURES, "--preset", "remote"), "compares aa and 3di", "--alphabet protein"
    )
    assert_refused(
        run("search", QUERIES, TARGETS, "--context-weights", "w.npz"), "--context-weights", "--preset remote"
    )
    weights = convolution.load_weights(context_model._SHIPPED, 21, "the context model")
    np.savez(tmp_path / "cut.npz", **weights._replace(head=weights.head[1:])._asdict())
    np.save(tmp_path / "one.npy", weights.head)
    for path in (
        tmp_path / "cut.npz",
        tmp_path / "one.npy",
        tmp_path / "none.npz",
        write("text.npz", "x"),
        write("empty.npz", ""),
    ):
        with pytest.raises(kinseek.OptionError, match=path.name):
            hits(QUERIES, TARGETS, preset="remote", context_weights=path)


@pytest.mark.parametrize(
    "prediction",
    [
        lambda n: Hmm(np.zeros((n + 1, 20))),
        lambda n: Hmm(np.full((n, 20), np.nan)),
        lambda n: Hmm(np.zeros((n, 20)), np.full((n, 4), 0.6)),
        lambda n: np.zeros((n, 20)),
    ],
)
def test_a_faulty_model_is_named(prediction):
    class Faulty(ProfileModel):
        name = "faulty"

        def predict(self, queries, track):
            return prediction(queries.residue_count)

    with pytest.raises(kinseek.PluginError, match="profile model faulty"):
        hits(QUERIES, TARGETS, profile_model=Faulty)


def test_the_shipped_model_is_small():
    assert context_model._SHIPPED.stat().st_size < 2e6
