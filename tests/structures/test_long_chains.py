"""A hit's evidence comes from the part that matches, whatever else the two chains hold."""

import numpy as np
import pytest

import kinseek
from helpers import ROOT, STRUCTURES, fasta_text, hits, run, strings
from kinseek.plugin import Alphabet
from kinseek_alphabets import AMINO_ACIDS
from kinseek_alphabets.structure import evidence
from traces import Trace, joined, write_traces

CYTOCHROME, RELATIVE, CAPSID = (Trace.of(name) for name in ("d1cih__", "d2pcbb_", "1A8O"))
DEHYDROGENASE = Trace.of("1emd_A")
OPTIONS = {"prefilter": "none", "evalue": np.inf}


def coil(length, rng, letters="SSPPGEKQTADRNL"):
    heading, steps = np.array([1.0, 0, 0]), []
    for _ in range(length):
        heading = heading + rng.normal([0.2, 0, 0], 0.5)
        steps.append(heading := heading / np.linalg.norm(heading))
    return Trace("".join(rng.choice(list(letters), length)), 3.8 * np.cumsum(steps, axis=0))


def helix(length, rng):
    turns = np.radians(100) * np.arange(length)
    points = np.column_stack([1.5 * np.arange(length), 2.3 * np.cos(turns), 2.3 * np.sin(turns)])
    return Trace("".join(rng.choice(list("EEKKLLQQARSDIN"), length)), points + rng.normal(0, 0.05, points.shape))


def in_a_row(*parts):
    placed, edge = [], -900.0
    for part in parts:
        placed.append(part.moved(edge - part.points[:, 0].min(), *-part.points[:, 1:].mean(axis=0)))
        edge = placed[-1].points[:, 0].max() + 10
    return joined(*placed)


def distant(trace, seed):
    return trace.redesigned(0.25, np.random.default_rng(seed))


def database(path, chains, as_strings=False):
    made = kinseek.Database.create(path.with_suffix(".h5"), {name: tuple(each) for name, each in chains.items()})
    if not as_strings:
        return made
    tracks = {name: path.with_suffix(f".{name}") for name in ("aa", "3di")}
    for name, file in tracks.items():
        file.write_text(fasta_text(strings(made, name)))
    return kinseek.Database.create(path.with_suffix(".strings.h5"), tracks=tracks)


@pytest.mark.parametrize("as_strings", [False, True])
@pytest.mark.parametrize(
    ("options", "kept"), [({}, 0.75), ({"alphabet": "3di"}, 0.75), ({"state_context": False}, 0.5)]
)
def test_the_rest_of_a_chain_costs_only_its_search_space(as_strings, options, kept, tmp_path):
    rng, relative = np.random.default_rng(1), distant(RELATIVE, 2)
    queries = {"bare": CYTOCHROME, "long": in_a_row(DEHYDROGENASE, coil(300, rng), CYTOCHROME, coil(300, rng))}
    targets = {"bare": relative, "long": in_a_row(coil(500, rng), relative, coil(100, rng), helix(80, rng), CAPSID)}
    sides = database(tmp_path / "q", queries, as_strings), database(tmp_path / "t", targets, as_strings)
    found = {(hit.query, hit.target): hit for hit in hits(*sides, **OPTIONS, **options)}
    bare = found["bare", "bare"]
    assert len(found) == 4 and 1e-20 < bare.evalue < 1e-3
    for hit in found.values():
        room = hit.qlen * hit.tlen / (bare.qlen * bare.tlen)
        assert hit.alnlen == pytest.approx(bare.alnlen, abs=25)
        # A window that also holds other residues has its own chance scores, the more so by the plain matrices.
        assert np.log(hit.evalue / room) < kept * np.log(bare.evalue)


@pytest.mark.parametrize("as_strings", [False, True])
@pytest.mark.parametrize("alphabet", ["3di", "3di+aa"])
def test_unfolded_chains_are_no_kin(as_strings, alphabet, tmp_path):
    rng = np.random.default_rng(2)
    chains = {
        f"coil{n}": coil(600, rng, letters) for n, letters in enumerate(["SSPPGEKQTADRNL", "SSPPGA", "EEKKD"] * 3)
    }
    chains |= {f"helix{n}": helix(150, rng) for n in range(4)}
    both = database(tmp_path / "db", chains, as_strings)

    def strangers(**options):
        return [hit for hit in hits(both, both, alphabet=alphabet, evalue=0.01, **options) if hit.query != hit.target]

    assert not strangers()
    assert strangers(discount_disorder=False, state_context=False)


@pytest.mark.parametrize("prefilter", ["gapless", "kmer"])
def test_disorder_is_still_matched_by_its_amino_acids(prefilter, tmp_path):
    rng = np.random.default_rng(3)
    tail = coil(300, rng)
    refolded = Trace(tail.residues, coil(300, rng).points)
    queries = {"coil": tail, "both": in_a_row(CYTOCHROME, tail)}
    targets = {"coil": refolded, "both": in_a_row(CYTOCHROME, refolded), "other": coil(300, rng)}
    found = hits(database(tmp_path / "q", queries), database(tmp_path / "t", targets), prefilter=prefilter, evalue=1e-5)
    # Seeds are states, so a query that has any is not found by its disorder alone.
    unseeded = {("both", "coil")} if prefilter == "kmer" else set()
    assert {(hit.query, hit.target) for hit in found} == {(q, t) for q in queries for t in ("coil", "both")} - unseeded
    assert all(hit.qcov > 0.98 for hit in found if hit.query == hit.target)


@pytest.mark.parametrize("as_strings", [False, True])
def test_a_lone_helix_is_as_significant_as_its_sequence(as_strings, tmp_path):
    rng = np.random.default_rng(9)
    query = helix(60, rng)._replace(residues=CYTOCHROME.residues[20:80])
    relative = helix(60, rng)._replace(residues=RELATIVE.residues[20:80])
    sides = database(tmp_path / "q", {"q": query}, as_strings), database(tmp_path / "t", {"t": relative}, as_strings)
    (by_shape,), (by_sequence,) = hits(*sides), hits(query.residues, relative.residues)
    assert by_sequence.evalue < 1e-15 and np.log(by_shape.evalue) < 0.75 * np.log(by_sequence.evalue)


def test_a_tm_score_decides_for_backbones_without_order():
    rng = np.random.default_rng(10)
    designs = {f"helix{n}": helix(50, rng).points for n in range(2)}
    assert [hit.qtmscore > 0.9 for hit in hits(designs, designs, rank_by="qtmscore")] == [True] * 4
    searcher = kinseek.Searcher(designs)
    assert [len(result.hits) for result in searcher.search(designs, rank_by="qtmscore")] == [2, 2]
    assert len(kinseek.cluster(designs, tmscore_threshold=0.6)) == 1


def test_queries_without_any_order_are_counted():
    rng = np.random.default_rng(7)
    queries = {"coil": coil(99, rng), "helix": helix(60, rng), "peptide": helix(15, rng), "domain": CYTOCHROME}
    for discount_disorder, count in ((True, 2), (False, None)):
        chains = {name: tuple(chain) for name, chain in queries.items()}
        results = kinseek.search(chains, STRUCTURES, discount_disorder=discount_disorder).collect()
        assert results.report.counts.get("disordered_records") == count


def test_between_strings_a_motif_counts_less_than_a_chain_of_its_size(tmp_path, monkeypatch):
    rng, source = np.random.default_rng(8), database(tmp_path / "source", {"x": CYTOCHROME})
    files = {side: {name: tmp_path / f"{side}.{name}" for name in ("aa", "3di")} for side in "qt"}
    for name, filler in (("aa", "GPSD"), ("3di", "WYF")):
        whole, flank = strings(source, name)["x"], "".join(rng.choice(list(filler), 40))
        files["q"][name].write_text(fasta_text({"whole": whole}))
        piece = whole[10:35] if name == "3di" else RELATIVE.redesigned(0.3, rng).residues[10:35]
        files["t"][name].write_text(fasta_text({"piece": piece, "embedded": flank + piece + flank}))
    sides = [kinseek.Database.create(tmp_path / f"{side}.h5", tracks=tracks) for side, tracks in files.items()]
    weighed = {hit.target: hit.bits for hit in hits(*sides, **OPTIONS)}
    monkeypatch.setattr(evidence, "MOTIF_POWER", 0)
    plain = {hit.target: hit.bits for hit in hits(*sides, **OPTIONS)}
    assert weighed["piece"] == pytest.approx(plain["piece"], abs=0.1)
    assert weighed["embedded"] < plain["embedded"] - 0.5


def with_bfactors(path, trace, values, header):
    lines = write_traces(path, trace).read_text().splitlines()[:-1]
    path.write_text(header + "".join(f"{line}  1.00{value:6.2f}\n" for line, value in zip(lines, values, strict=True)))
    return path


@pytest.mark.parametrize("side", ["query", "target"])
def test_low_plddt_is_no_evidence_but_low_bfactors_are(side, tmp_path):
    other, relative = write_traces(tmp_path / "other.pdb", CYTOCHROME), distant(RELATIVE, 4)
    noise = np.random.default_rng(4).uniform(0, 15, len(relative.residues))

    def evalue(level, header):
        path = with_bfactors(tmp_path / "model.pdb", relative, level + noise, header)
        found = hits(*((path, other) if side == "query" else (other, path)), **OPTIONS)
        return found[0].evalue if found else np.inf

    predicted, crystal = "TITLE     ALPHAFOLD MONOMER V2.0 PREDICTION FOR X\n", "EXPDTA    X-RAY DIFFRACTION\n"
    assert evalue(80, predicted) == evalue(20, crystal) < 1e-6
    assert evalue(20, predicted) > 0.1


def test_every_copy_of_a_domain_is_found_on_either_side(tmp_path):
    rng = np.random.default_rng(5)
    copies = [distant(CYTOCHROME, seed) for seed in range(3)]
    repeats = in_a_row(copies[0], coil(60, rng), copies[1], CAPSID, copies[2])
    one, three = write_traces(tmp_path / "one.pdb", RELATIVE), write_traces(tmp_path / "three.pdb", repeats)
    starts = [repeats.residues.index(copy.residues) for copy in copies]

    def copies_among(found, side):
        middles = [(getattr(hit, f"{side}start") + getattr(hit, f"{side}end")) // 2 for hit in found]
        return sorted(np.searchsorted(starts, middles) - 1)

    for aligner in ("gotoh", "tmalign"):
        options = {"alt_ali": 5, "evalue": 1e-3, "aligner": aligner}
        assert copies_among(hits(three, one, **options), "q") == copies_among(hits(one, three, **options), "t")
        assert copies_among(hits(three, one, **options), "q") == [0, 1, 2]
    assert len(hits(three, one, alt_ali=1, evalue=1e-3)) == 2
    assert len(hits(three, one, alt_ali=5, evalue=1e-3, alt_ali_in_query=False)) == 1
    assert run("easy-search", three, one, tmp_path / "out", "tmp", "--alt-ali", 5, "-e", 1e-3).returncode == 0
    assert len((tmp_path / "out").read_text().splitlines()) == 1


def test_copies_on_both_sides_are_each_reported_once(tmp_path):
    rng = np.random.default_rng(6)
    query = in_a_row(distant(CYTOCHROME, 0), coil(400, rng), distant(CYTOCHROME, 1))
    target = in_a_row(distant(RELATIVE, 2), distant(RELATIVE, 3))
    found = hits(tuple(query), tuple(target), alt_ali=9, evalue=1e-3)
    places = [(hit.qstart > 300, hit.tstart > 90) for hit in found]
    assert len(set(places)) == len(places) == 3


def test_a_matrix_of_the_users_is_not_corrected():
    def scores(**options):
        return [hit.raw for hit in hits(STRUCTURES, STRUCTURES, evalue=1e-8, **options)]

    assert scores(sub_mat="aa:BLOSUM45") == scores(sub_mat="aa:BLOSUM45", state_context=False)
    assert scores() != scores(state_context=False)


def test_other_weights_are_used_and_checked():
    held_out = ROOT / "benchmarks/held_out_models"
    shipped, other = (
        hits(STRUCTURES, STRUCTURES, evalue=1e-8, state_weights=path)
        for path in (None, str(held_out / "states_without0.npz"))
    )
    assert len(shipped) == len(other) and [hit.raw for hit in shipped] != [hit.raw for hit in other]
    with pytest.raises(kinseek.OptionError, match=r"without0\.npz: its arrays do not have the shapes"):
        hits(STRUCTURES, STRUCTURES, state_weights=str(held_out / "without0.npz"))


class Doubled(Alphabet):
    name = "doubled"
    tracks = (AMINO_ACIDS,)
    composition_weight = 0

    def adjust_scores(self, profiles, tracks, records):
        assert records is None or records.letters()[0] == CYTOCHROME.residues
        return 2 * profiles.scores


class Widened(Doubled):
    def adjust_scores(self, profiles, tracks, records):
        return profiles.scores.astype(np.int16)


def test_a_plugin_adjusts_its_scores_and_is_checked():
    protein = CYTOCHROME.residues
    (hit,) = hits(protein, protein, alphabet=Doubled, evalue=np.inf)
    codes = AMINO_ACIDS.encode(np.frombuffer(protein.encode(), np.uint8))
    assert hit.raw == 2 * AMINO_ACIDS.scores[codes, codes].sum()
    with pytest.raises(kinseek.PluginError, match="must return int8"):
        hits(protein, protein, alphabet=Widened)


def test_real_models_match_by_their_domains_alone(data):
    models = data / "alphafold"
    assert all(hit.query == hit.target or hit.alntmscore > 0.2 for hit in hits(models, models, evalue=0.1))
    assert [hit.qcov for hit in hits(models, models, evalue=1e-30)] == [1] * 7
