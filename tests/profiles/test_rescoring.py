"""HMMER's scores in a search, with pyhmmer's own search of all pairs as the reference."""

import gc
import io
import math
import pickle
import re
import sys
from dataclasses import replace

import numpy as np
import pyhmmer
import pytest

import hmms
import kinseek
from helpers import TARGETS, assert_refused, fasta_text, hits, run, table
from hmms import domains_by_pyhmmer, domains_of
from kinseek.plugin import Records, Segments
from kinseek.scoring import sequence_scores
from kinseek_alphabets import AMINO_ACIDS
from kinseek_alphabets.hmmer import rescorer
from kinseek_alphabets.hmmer.rescorer import HmmerRescorer

COLUMNS = "query,target,envstart,envend,bits,seqbits,cevalue,cigar,tacc"


@pytest.fixture
def models(write):
    return write("models.hmm", hmms.text())


@pytest.fixture
def proteins(write):
    return write("proteins.faa", fasta_text(hmms.proteins()))


def pressed_bytes():
    stream = io.BytesIO()
    for model in pyhmmer.plan7.HMMFile(io.BytesIO(hmms.text().encode())):
        model.write(stream, binary=True)
    return stream.getvalue()


@pytest.mark.parametrize("prefilter", ["auto", "gapless", "none"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"cut_ga": True}, {"bit_cutoffs": "gathering"}),
        ({"cut_tc": True, "Z": 1e6, "domZ": 7}, {"bit_cutoffs": "trusted", "Z": 1e6, "domZ": 7}),
        ({"cut_nc": True, "nonull2": True}, {"bit_cutoffs": "noise", "null2": False}),
        ({"T": 40, "domT": 10, "nobias": True}, {"T": 40, "domT": 10, "bias_filter": False}),
    ],
)
def test_domains_scores_and_evalues_are_hmmers(ours, theirs, prefilter, models, proteins):
    expected = domains_by_pyhmmer(hmms.proteins(), **theirs)
    found = domains_of(kinseek.search(proteins, models, prefilter=prefilter, **ours))
    assert len(expected) > 30 and found.keys() == expected.keys()
    assert np.allclose(np.log(list(found.values())), np.log([expected[key] for key in found]), atol=1e-3)


def test_profiles_as_queries_get_the_same_domains_and_count_the_proteins(models, proteins):
    expected = domains_by_pyhmmer(hmms.proteins(), bit_cutoffs="gathering", Z=len(hmms.proteins()))
    found = domains_of(kinseek.search(models, proteins, cut_ga=True), profiles_are_queries=True)
    assert found.keys() == expected.keys()
    for key, (evalue, conditional) in found.items():
        assert evalue == pytest.approx(expected[key][0], rel=1e-3, abs=0)
        reported = len({other[0] for other in found if other[1] == key[1]})
        assert conditional == pytest.approx(evalue * reported / len(hmms.proteins()), rel=1e-3, abs=0)


def test_without_a_cutoff_the_evalue_of_each_domain_decides(models, proteins):
    expected = {key for key, (evalue, _) in domains_by_pyhmmer(hmms.proteins()).items() if evalue <= 1e-5}
    assert domains_of(kinseek.search(proteins, models, rescorer="hmmer", evalue=1e-5)).keys() == expected


def test_the_screens_score_is_near_hmmers_before_its_correction(models):
    records = Records.join(list(kinseek.read_records(models)))
    consensus = Segments((AMINO_ACIDS.encode(records.fields["aa"]),), records.offsets)
    stored, differences = (records.fields["scores.aa"], records.fields["hmm.gaps"]), []
    for (name, model, *_, seqbits), _ in domains_by_pyhmmer(hmms.proteins(), null2=False).items():
        letters = next(each for header, each in hmms.proteins().items() if header.split()[0] == name)
        codes = AMINO_ACIDS.encode(np.frombuffer(letters.encode(), np.uint8))
        chosen, sequence = (
            np.array([records.headers.first_words().index(model)]),
            Segments((codes,), np.array([0, len(codes)])),
        )
        nats = sequence_scores.nats(consensus, *stored, chosen, sequence, AMINO_ACIDS, HmmerRescorer.background)
        differences += [nats[0] / math.log(2) - seqbits] * (seqbits < 100 and name != "odd")
    assert len(differences) > 30 and np.abs(differences).max() < 1


def test_every_form_of_the_models_gives_the_same_bytes(models, proteins, write, tmp_path):
    expected = table(proteins, models, COLUMNS, cut_ga=True, threads=1)
    pressed = write("only.hmm.h3m", pressed_bytes())
    stored = kinseek.Database.create(tmp_path / "stored.h5", kinseek.Profile.read(pressed))
    indexed = kinseek.Database.create(tmp_path / "indexed.h5", models)
    indexed.create_index(prefilter="auto")
    assert "profile-kmer index" in indexed.info()
    (folder := tmp_path / "folder").mkdir()
    for name, content in {"a.hmm": hmms.text().encode(), "a.hmm.h3m": pressed_bytes(), "a.hmm.h3i": b"\0\1"}.items():
        (folder / name).write_bytes(content)
    listed = pickle.loads(pickle.dumps(list(kinseek.Profile.read(models))))
    for form in (pressed, tmp_path / "only.hmm", stored, indexed, folder, listed):
        assert table(proteins, form, COLUMNS, cut_ga=True, threads=3) == expected


def test_a_proteins_domains_do_not_depend_on_the_others(models):
    whole = table(hmms.proteins(), models, COLUMNS, cut_ga=True)
    halves = [dict(list(hmms.proteins().items())[part]) for part in (slice(20), slice(20, None))]
    assert "".join(table(half, models, COLUMNS, cut_ga=True) for half in halves) == whole


def test_pickled_hits_keep_hmmers_columns(models, proteins):
    results = kinseek.search(proteins, models, cut_ga=True).collect()
    assert domains_of(pickle.loads(pickle.dumps(results))) == domains_of(results) != {}


@pytest.mark.parametrize("order", [1, -1])
def test_hmms_with_and_without_hmmers_model_share_a_database(order, models, proteins, tmp_path):
    parts = [list(kinseek.Profile.read(models)), [kinseek.Profile.from_alignment(["MKILGIDPGYGV"], name="own", profile_model="context")]][::order]  # fmt: skip
    joined = kinseek.Database.create(tmp_path / "joined.h5", parts[0] + parts[1])
    appended = kinseek.Database.create(tmp_path / "appended.h5", parts[0])
    appended.append(parts[1])
    for database in (joined, appended):
        with pytest.raises(kinseek.InputError, match="record own: is no model of HMMER's"):
            kinseek.search(proteins, database, cut_ga=True)
        subset = database.subset([each.name for each in kinseek.Profile.read(models)], tmp_path / "subset.h5")
        assert table(proteins, subset, COLUMNS, cut_ga=True) == table(proteins, models, COLUMNS, cut_ga=True)


def test_the_index_serves_kinseeks_own_scores_too(models, proteins, tmp_path, caplog):
    indexed = kinseek.Database.create(tmp_path / "indexed.h5", models)
    indexed.create_index(prefilter="profile-kmer", kmers_per_position=60)
    with kinseek.search(proteins, indexed, evalue=1e-9) as results:
        found = [(hit.query, hit.target, hit.evalue) for result in results for hit in result.hits]
    assert found == [
        (hit.query, hit.target, hit.evalue) for hit in hits(proteins, models, evalue=1e-9, prefilter="none")
    ]
    assert len(found) <= 1.2 * results.report.survivors["prefilter"] < 100


def test_an_hmm_as_a_query_reports_and_counts_every_copy(models, proteins):
    def of(protein, model, **options):
        return [hit for hit in hits(models, proteins, **options) if (hit.target, hit.query) == (protein, model)]

    for protein, model in (("three", "long"), ("repeats", "short")):
        copies, alone = of(protein, model), of(protein, model, alt_ali=9)
        assert len(copies) == 3 and [hit.tstart for hit in copies] == [hit.tstart for hit in alone]
        assert copies[0].bits > 2 * alone[0].bits and [hit.bits for hit in copies[1:]] == [
            hit.bits for hit in alone[1:]
        ]
        assert len(of(protein, model, alt_ali=0)) == 1


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda text: re.sub(r"TC .*\n", "", text), "--cut_tc", "models.hmm, record short: has no TC line"),
        (lambda text: re.sub(r"STATS .*\n", "", text), "--cut_ga", "record short: has no STATS lines"),
        (lambda text: text.replace("GA    25.00", "GA    high"), "--cut_ga", "model short at line 1: its line for GA"),
        (str, "--cut_ga --cut_nc", "--cut_ga and --cut_nc cannot be combined"),
        (str, "--cut_ga -T 4", "cannot be combined"),
        (str, "--cut_ga --num-iterations 2", "--num-iterations does not apply with the rescorer hmmer"),
        (str, "--cut_ga --preset remote", "this preset does not apply"),
        (str, "--cut_ga --rescorer none", "--cut_ga does not apply with --rescorer none"),
        (str, "--format-output seqbits", "the column seqbits comes only from --rescorer hmmer"),
        (lambda _: TARGETS.read_text(), "--cut_ga", "need profiles of proteins"),
        (lambda _: TARGETS.read_text(), "--prefilter profile-kmer", "needs targets that are profiles"),
        (lambda _: pressed_bytes()[:-9], "", "models.hmm, model 5: the file is truncated"),
        (lambda _: pressed_bytes() + b"junk", "", "model 6: is damaged"),
        (lambda _: pressed_bytes()[:20] + b"\xff" * 4 + pressed_bytes()[24:], "", "model 1: is damaged"),
    ],
)
def test_what_cannot_be_scored_is_refused(change, flags, message, proteins, write):
    assert_refused(run("search", proteins, write("models.hmm", change(hmms.text())), *flags.split()), message)


def test_a_protein_over_hmmers_limit_is_refused(models):
    with pytest.raises(kinseek.InputError, match="record giant: 100,070 residues are over the limit of 100,000"):
        hits({"giant": "M" * 100_000 + "K" * 70}, models, cut_ga=True)


def test_a_missing_extra_is_named(models, proteins, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyhmmer", None)
    with pytest.raises(kinseek.OptionError, match="extra hmmer, or take kinseek's own scores with --rescorer none"):
        kinseek.annotate(proteins, models)
    assert any(result.hits for result in kinseek.annotate(proteins, models, rescorer="none"))


def test_a_rescorer_that_breaks_its_interface_is_named(models, proteins):
    class Broken(HmmerRescorer):
        name = "broken"

        def rescore(self, *arguments):
            return replace(super().rescore(*arguments), bits=np.zeros(1))

    with pytest.raises(kinseek.PluginError, match="the rescorer broken broke its interface"):
        hits(proteins, models, rescorer=Broken, cut_ga=True)


def test_pyhmmers_pipelines_do_not_pile_up(write, monkeypatch):
    """The command line collects garbage rarely, and each of these holds megabytes."""
    monkeypatch.setattr(rescorer, "_TASK_CELLS", 1)
    proteins = {f"{name}{copy}": text for name, text in hmms.proteins().items() for copy in range(3)}
    gc.collect()
    gc.disable()
    try:
        list(kinseek.annotate(proteins, write("models.hmm", hmms.text()), prefilter="none", threads=1))
        left = sum(type(each) is pyhmmer.plan7.Pipeline for each in gc.get_objects())
    finally:
        gc.enable()
    assert left <= 32 < len(proteins)
