"""--preset esm with the smallest published model, which these tests download."""

import gzip
import os
import shutil
import zlib

import numpy as np
import pytest

import kinseek
import kinseek.testing
from helpers import (
    QUERIES,
    STRUCTURES,
    TARGETS,
    assert_refused,
    gene_for,
    hits,
    random_protein,
    read_fasta,
    run,
    serving,
    strings,
    table,
)
from kinseek_alphabets.esm import EsmModel, checkpoints, runtime
from kinseek_alphabets.esm.encoder import TOKENS, Encoder, tokens_of
from kinseek_alphabets.esm.graph import Graph

pytestmark = [
    pytest.mark.skipif(not os.environ.get("KINSEEK_TEST_ESM"), reason="KINSEEK_TEST_ESM is not set"),
    pytest.mark.xdist_group("esm"),
]
ESM, FLAGS = {"preset": "esm", "esm_size": "8m"}, ["--preset", "esm", "--esm-size", "8m"]
COLUMNS = "query,target,qstart,tstart,cigar,raw,evalue"
PROTEINS = read_fasta(QUERIES)
RUVC = next(iter(PROTEINS.values()))


@pytest.fixture(scope="module")
def structures(tmp_path_factory):
    return kinseek.Database.create(tmp_path_factory.mktemp("esm") / "structures.h5", STRUCTURES)


def test_the_encoder_gives_the_logits_that_transformers_does():
    """transformers 5.27 gave these, for letter i at position 4 i."""
    protein = b"MQIFVKTLTGKTITLEVEPSDTIENVKAKIQDKEGIPPDQQRLIFAGKQLEDGRTLSDYNIQKESTLHLVLRLRGGXBUZO"
    recorded = [-0.352, -2.433, 1.796, -0.486, 0.261, -1.432, -1.069, 0.5, 3.303, 0.359, -1.302, -1.894, -0.392, -0.586, -0.615, -1.436, 0.225, 0.708, -2.129, -0.364]  # fmt: skip
    graph, weights = Graph(), checkpoints.load_weights(checkpoints.CHECKPOINTS["8m"], None)
    model = graph.serialized({TOKENS: np.int64}, Encoder(graph, weights, in_bytes=False).features([]))
    (logits,) = runtime.cpu_session(model).run(None, {TOKENS: tokens_of(np.frombuffer(protein, np.uint8))})
    np.testing.assert_allclose(logits[0, ::4].diagonal(), recorded, atol=2e-3)


def test_it_is_a_sound_profile_model():
    kinseek.testing.check_profile_model(EsmModel(esm_size="8m"))


def test_it_keeps_the_default_hits_and_makes_the_distant_ones_surer():
    evalues = {(hit.query, hit.target): hit.evalue for hit in hits(QUERIES, TARGETS, **ESM)}
    gains = [hit.evalue / evalues[hit.query, hit.target] for hit in hits(QUERIES, TARGETS) if hit.fident < 0.3]
    assert len(gains) >= 4 and np.median(gains) > 1e4


def test_a_query_depends_on_no_other_and_not_on_the_threads(structures):
    queries = PROTEINS | strings(structures)
    for targets in (TARGETS, structures):
        alone = "".join(table({name: text}, targets, COLUMNS, threads=1, **ESM) for name, text in queries.items())
        assert alone and table(queries, targets, COLUMNS, threads=8, **ESM) == alone


def test_a_domain_is_found_anywhere_in_a_long_protein():
    rng, expected = np.random.default_rng(1), {hit.target for hit in hits({"q": RUVC}, TARGETS, evalue=1e-9, **ESM)}
    for before in (0, 560, 1700):
        long = random_protein(before, rng) + RUVC + random_protein(1700 - before, rng)
        assert len(expected) > 5 and {hit.target for hit in hits({"q": long}, TARGETS, **ESM)} >= expected


def test_shuffled_queries_and_odd_ones_find_nothing(structures):
    rng = np.random.default_rng(1)
    queries = {f"{name} {n}": "".join(rng.permutation(list(text))) for name, text in PROTEINS.items() for n in range(3)}
    queries |= {"one": "M", "unknown": "X" * 200, "glutamine": "Q" * 200, "helix": "EAAAK" * 30}
    assert not hits(queries, TARGETS, **ESM) and not hits(queries, structures, evalue=1e-3, **ESM)


def test_sequences_and_their_genes_find_structures(structures):
    protein = strings(structures)["1a5z_A"]
    for query in (protein, gene_for(protein, np.random.default_rng(1))):
        found = hits({"q": query}, structures, evalue=1e-6, **ESM)
        assert [hit.target for hit in found] == ["1a5z_A", "1emd_A"] and found[1].alnlen > 280


def test_predictions_are_stored_by_the_commands(structures, tmp_path):
    structures.export(proteins := tmp_path / "proteins.fasta")
    for command in ("profile", "createdb"):
        run(command, proteins, *FLAGS, "-o", tmp_path / f"{command}.h5", check=True)
    for targets in (structures, proteins):
        assert table(tmp_path / "profile.h5", targets, COLUMNS) == table(proteins, targets, COLUMNS, **ESM)
    predicted = kinseek.Database.open(tmp_path / "createdb.h5")
    pairs = zip(*("".join(strings(each, "3di").values()) for each in (predicted, structures)), strict=True)
    assert np.mean([ours == true for ours, true in pairs]) > 0.3
    with kinseek.cluster(predicted) as clusters:
        assert len(clusters) == 3


def test_rounds_alignments_and_the_server_take_it(structures, tmp_path):
    once, twice = ({(hit.query, hit.target) for hit in hits(QUERIES, TARGETS, num_iterations=n, **ESM)} for n in (1, 2))
    assert once <= twice
    run("msa", QUERIES, TARGETS, *FLAGS, "--num-iterations", 1, "-o", tmp_path / "msas", check=True)
    assert all(path.read_text().count(">") > 3 for path in (tmp_path / "msas").glob("*.a3m"))
    with serving(structures.path, *FLAGS) as address:
        answer = run("search", QUERIES, "--server", address, check=True).stdout.decode()
    assert answer == table(QUERIES, structures, **ESM)


def test_a_folder_serves_without_the_hub(tmp_path):
    shutil.copy(checkpoints._downloaded(checkpoints.CHECKPOINTS["8m"]), tmp_path / "model.safetensors")
    offline = {
        "HF_HUB_OFFLINE": "1",
        "HF_HUB_CACHE": str(tmp_path / "hub"),
        "KINSEEK_CACHE_DIR": str(tmp_path / "cache"),
    }
    command = "createdb", QUERIES, "--preset", "esm", "-o", tmp_path / "out.h5", "--esm-folder", tmp_path
    assert_refused(run(*command, env=offline), "is facebook/esm2_t6_8M_UR50D, which needs --esm-size 8m")
    run(*command, "--esm-size", "8m", env=offline, check=True)
    assert strings(kinseek.Database.open(tmp_path / "out.h5"), "3di") == strings(kinseek.Database.create(tmp_path / "hub.h5", QUERIES, **ESM), "3di")  # fmt: skip


def test_on_unseen_folds_it_finds_far_more_relatives_than_the_context_model(data):
    entries = gzip.decompress((data / "scope40_aa.fasta.gz").read_bytes()).decode()[1:].split("\n>")
    domains = {entry.split()[0]: (entry.split()[1].split("."), "".join(entry.splitlines()[1:])) for entry in entries}
    odd = [name for name, (family, _) in domains.items() if zlib.crc32(".".join(family[:2]).encode()) % 2]
    queries, targets = ({name: domains[name][1] for name in names} for names in (odd[::60], odd))

    def counts(**options):
        shared = [(domains[hit.query][0], domains[hit.target][0]) for hit in hits(queries, targets, **options)]
        return sum(a[:3] == b[:3] for a, b in shared), sum(a[:2] != b[:2] for a, b in shared)

    (true, false), (usual, _) = counts(**ESM), counts(preset="remote")
    assert true > 1.4 * usual and false < 0.02 * true
