"""A stranger's model predicts 3Di states from sequences. This one looks them up, so that the right answers are known."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import pytest

import kinseek
import kinseek.testing
from helpers import (
    STRUCTURES,
    TARGETS,
    assert_refused,
    fasta_text,
    gene_for,
    hits,
    mutate,
    random_dna,
    reverse_complement,
    run,
    strings,
    table,
)
from kinseek.plugin import Hmm, Option, PredictedTrack, ProfileModel, Segments, Texts
from kinseek_alphabets import AMINO_ACIDS, THREE_DI, StructureAlphabet
from kinseek_alphabets.structure import ThreeDiWithResiduesAlphabet, sample

COLUMNS = "query,target,qstart,qend,tstart,cigar,raw,evalue"
RELATIVES = {"d1cih__": {"d1cih__", "d1lfma_", "d2pcbb_"}, "1a5z_A": {"1a5z_A", "1emd_A"}}


@functools.cache
def chains():
    batches = list(kinseek.read_records(STRUCTURES))
    return {
        name: {track: batch.letters(track)[index].upper() for track in ("aa", "3di")}
        for batch in batches
        for index, name in enumerate(batch.headers.first_words())
    }


@functools.cache
def queries():
    """Only the states can lead these to their relatives, as hardly a residue is left."""
    rng = np.random.default_rng(1)
    return {name: mutate(chains()[name]["aa"].replace("X", "A"), 0.95, rng) for name in RELATIVES}


def states_of(protein):
    for name, query in queries().items():
        if (start := protein.find(query)) >= 0:
            return ("D" * start + chains()[name]["3di"]).ljust(len(protein), "D")
    return "D" * len(protein)


class StatesOnly(ProfileModel):
    name = "states"
    gives = ("3di",)

    def __init__(self):
        super().__init__()
        self.calls = []

    def __reduce__(self):
        return type(self), ()

    def predict(self, queries, track):
        proteins = Texts(track.decode(queries.codes[0]), queries.offsets)
        self.calls.append([len(proteins[index]) for index in range(len(proteins))])
        codes = THREE_DI.encode(Texts.of(states_of(proteins[index]) for index in range(len(proteins))).data)
        return {"3di": PredictedTrack(8.0 * (codes[:, None] == np.arange(20)))}


class BothTracks(StatesOnly):
    name = "both"
    gives = ("aa", "3di")

    def predict(self, queries, track):
        logits = track.scores[queries.codes[0], :20] * track.nats_per_score + np.log(track.frequencies[:20])
        states = super().predict(queries, track)["3di"].logits
        log_odds = THREE_DI.scores[states.argmax(axis=1), :20] * THREE_DI.nats_per_score
        return {"aa": Hmm(logits), "3di": PredictedTrack(states, log_odds)}


def found(query, target, **options):
    results = kinseek.search(query, target, evalue=1e-3, **options)
    return {result.query: {hit.target for hit in result.hits} for result in results}


@pytest.mark.parametrize("model", [StatesOnly, BothTracks])
@pytest.mark.parametrize("options", [{"prefilter": "gapless"}, {"prefilter": "kmer"}, {"prefilter": "none"}, {"alphabet": "3di"}, {"num_iterations": 2}, {"backend": "reference"}])  # fmt: skip
def test_sequences_find_structures_by_their_predicted_states(model, options):
    assert found(queries(), STRUCTURES, profile_model=model, **options) == RELATIVES


def test_without_a_model_they_find_nothing():
    assert found(queries(), STRUCTURES) == {name: set() for name in RELATIVES}


def test_the_targets_may_be_strings_of_both_tracks_or_of_states_alone():
    states = {name: {"3di": tracks["3di"]} for name, tracks in chains().items()}
    assert found(queries(), chains(), profile_model=StatesOnly) == RELATIVES
    assert found(queries(), states, profile_model=StatesOnly) == RELATIVES


def test_the_model_runs_once_for_each_query_in_calls_of_the_size_that_it_wants():
    model = StatesOnly()
    model.batch_residues = 300
    many = {f"q{number}": queries()["d1cih__"] for number in range(100)}
    expected = table(many, STRUCTURES, COLUMNS, profile_model=StatesOnly, threads=1)
    assert table(many, STRUCTURES, COLUMNS, profile_model=model, threads=3, num_iterations=1) == expected
    assert sum(map(len, model.calls)) == 100
    assert max(sum(lengths[:-1]) for lengths in model.calls) < 300


@pytest.mark.parametrize("options", [{}, {"translation_table": 11}])
def test_the_orfs_of_a_contig_find_structures_on_either_strand(options):
    rng = np.random.default_rng(2)
    first, second = (f"TAA{gene_for(protein, rng)}TAA" for protein in queries().values())
    contig = random_dna(3000, rng) + first + random_dna(1000, rng) + reverse_complement(second)
    best = {hit.target: hit for hit in hits({"contig": contig}, STRUCTURES, profile_model=StatesOnly, evalue=1e-3, **options)}  # fmt: skip
    assert set(best) == set.union(*RELATIVES.values())
    assert 3000 < best["d1cih__"].qstart < best["d1cih__"].qend <= 3000 + len(first)
    assert best["1a5z_A"].qstart > best["1a5z_A"].qend > len(contig) - len(second)
    assert hits({"short": "ACGTTAATAG"}, STRUCTURES, profile_model=StatesOnly) == []


@pytest.mark.parametrize("options", [{}, {"num_iterations": 2}, {"alphabet": "3di"}])
def test_stored_profiles_give_the_hits_of_a_direct_search(options, tmp_path):
    profiles = list(kinseek.Profile.from_sequences(queries(), profile_model=BothTracks))
    stored = kinseek.Database.create(tmp_path / "profiles.h5", pickle.loads(pickle.dumps(profiles)))
    direct = table(queries(), STRUCTURES, COLUMNS, profile_model=BothTracks, **options)
    assert direct.count("\n") >= 5 and table(stored, STRUCTURES, COLUMNS, **options) == direct


def test_against_sequences_they_are_hmms(tmp_path):
    stored = kinseek.Database.create(
        tmp_path / "p.h5", kinseek.Profile.from_sequences(TARGETS, profile_model=BothTracks)
    )
    direct = table(TARGETS, TARGETS, COLUMNS, profile_model=BothTracks)
    assert direct.count("\n") > 200 and table(stored, TARGETS, COLUMNS) == direct


def test_the_check_for_plugin_authors_takes_such_models():
    class ByPlaceInBatch(StatesOnly):
        def predict(self, queries, track):
            return {"3di": PredictedTrack(8.0 * np.eye(20)[np.arange(queries.residue_count) ** 2 % 19])}

    kinseek.testing.check_profile_model(StatesOnly)
    kinseek.testing.check_profile_model(BothTracks)
    with pytest.raises(AssertionError, match="must not depend on the other queries"):
        kinseek.testing.check_profile_model(ByPlaceInBatch)


def test_wrong_states_leave_a_hit_most_of_the_evidence_of_its_residues():
    class Wrong(BothTracks):
        def predict(self, queries, track):
            noise = np.random.default_rng(1).normal(size=(queries.residue_count, 20))
            return {**super().predict(queries, track), "3di": PredictedTrack(noise, noise / 2 - 0.1)}

    query = {"q": mutate(chains()["d1cih__"]["aa"], 0.55, np.random.default_rng(1))}
    alone, both = (hits(query, STRUCTURES, profile_model=Wrong, evalue=1e-6, alphabet=name)[0] for name in ("protein", None))  # fmt: skip
    assert alone.target == both.target == "d1cih__" and both.evalue < 100 * alone.evalue


def test_columns_have_the_predicted_states():
    (row, *_) = table(queries(), STRUCTURES, "target,prob,q3di", profile_model=StatesOnly).splitlines()
    assert row.split() == ["d1cih__", "1.000", chains()["d1cih__"]["3di"]]


def test_strings_are_taken_for_predicted_only_if_they_are():
    def decoy_states(strings, *fields):
        segments = Segments((THREE_DI.encode(strings.fields["3di"]),) * 2, strings.offsets)
        return (
            ThreeDiWithResiduesAlphabet()
            .unrelated_records_like(segments, ["aa", "3di", *fields])
            .fields["3di"]
            .tobytes()
        )

    true, predicted = sample.unrelated_chains(), sample.unrelated_chains(sample.PREDICTED_STATES)
    (examples,) = kinseek.read_records(chains())
    disorder = replace(examples, fields={"3di": np.full(examples.residue_count, ord("D"), np.uint8)})
    assert decoy_states(predicted.slice(0, 20)) == predicted.fields["3di"].tobytes()
    assert (
        decoy_states(examples)
        == decoy_states(disorder)
        == decoy_states(predicted, "ca")
        == true.fields["3di"].tobytes()
    )


def test_a_misspelt_track_is_refused():
    with pytest.raises(kinseek.InputError, match="record a: '3Di' is none of the tracks 3di, aa"):
        hits({"a": {"aa": "MKV", "3Di": "DVV"}}, STRUCTURES)


def test_a_database_stores_predicted_states_and_is_then_one_of_strings(tmp_path):
    (first, protein), (second, other) = queries().items()
    database = kinseek.Database.create(tmp_path / "db.h5", {first: protein}, profile_model=StatesOnly)
    with pytest.raises(
        kinseek.InputError, match=r"holds protein, which the alphabet of .* cannot take; set --profile-model states"
    ):
        database.append({second: other})
    database.append({second: other, "unknown": "MKXXV"}, profile_model=StatesOnly)
    assert database.alphabet == "3di+aa"
    assert strings(database, "3di") == {name: chains()[name]["3di"] for name in RELATIVES} | {"unknown": "DDXXD"}
    assert found(database, STRUCTURES) == RELATIVES | {"unknown": set()}


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (STRUCTURES, {"profile_model": StatesOnly}, "has the track 3di already"),
        ({"gene": "ACGT" * 30}, {"profile_model": StatesOnly}, "holds DNA, but the profile model states reads protein"),
        (TARGETS, {"preset": "remote"}, "--preset applies to a database only if it predicts a track"),
        (TARGETS, {"preset": "fast"}, "--preset applies to a database only if it predicts a track"),
    ],
)
def test_a_database_that_cannot_be_predicted_is_refused(inputs, options, message, tmp_path):
    with pytest.raises(kinseek.KinseekError, match=message):
        kinseek.Database.create(tmp_path / "db.h5", inputs, **options)
    assert not list(tmp_path.iterdir())


def test_a_model_without_residues_is_refused_for_sequences():
    with pytest.raises(kinseek.OptionError, match="states predicts 3di, but this job compares aa"):
        hits(queries(), TARGETS, profile_model=StatesOnly)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda logits: Hmm(logits), "must return a dict of the tracks 3di"),
        (lambda logits: {"3di": Hmm(logits)}, "must return a PredictedTrack for 3di"),
        (lambda logits: {"3di": PredictedTrack(logits[1:])}, "must return finite logits of shape"),
        (lambda logits: {"3di": PredictedTrack(logits, logits + np.nan)}, "must return finite log-odds of shape"),
    ],
)
def test_a_model_that_breaks_its_interface_is_named(spoil, message):
    class Broken(StatesOnly):
        def predict(self, queries, track):
            return spoil(super().predict(queries, track)["3di"].logits)

    with pytest.raises(kinseek.PluginError, match=f"profile model states: {message}"):
        hits(queries(), STRUCTURES, profile_model=Broken)


def test_by_default_the_probabilities_of_states_are_spread_by_the_matrix():
    class Undecided(StatesOnly):
        def predict(self, queries, track):
            return {"3di": PredictedTrack(np.tile(np.where(np.isin(range(20), (2, 17)), 0.0, -50), (queries.residue_count, 1)))}  # fmt: skip

    (profile,) = kinseek.Profile.from_sequences({"q": "MKV"}, profile_model=Undecided)
    matrix = THREE_DI.scores[:20, :20] * THREE_DI.nats_per_score
    np.testing.assert_allclose(profile.bits("3di")[1], np.log2(np.exp(matrix[[2, 17]]).mean(axis=0)), atol=0.3)


class Derived(StructureAlphabet):
    name = "derived"
    tracks = (AMINO_ACIDS, THREE_DI)
    derived = {"3di": "aa"}  # noqa: RUF012
    stored_options = (Option("flat", bool, False, "Derive one state throughout."),)
    options = (*StructureAlphabet.options, *stored_options)
    seen = 0

    def derive(self, track, records):
        Derived.seen += len(records)
        proteins = [records.letters("aa")[index] for index in range(len(records))]
        return Texts.of("V" * len(each) if self.flat else states_of(each) for each in proteins).data


def test_a_derived_track_is_stored_once_and_counts_as_that_track(tmp_path):
    database = kinseek.Database.create(tmp_path / "db.h5", queries(), alphabet=Derived)
    Derived.seen = 0
    with kinseek.cluster(database, alphabet=Derived) as clusters:
        assert len(clusters) == 2
    assert found(database, database, alphabet=Derived) == {name: {name} for name in RELATIVES}
    assert found(database, STRUCTURES) == RELATIVES
    assert found({"1emd_A": chains()["1emd_A"]}, database, alphabet="3di+aa") == {"1emd_A": {"1a5z_A"}}
    assert Derived.seen == 0


def test_a_track_that_was_derived_with_other_options_is_derived_again(tmp_path):
    flat = kinseek.Database.create(tmp_path / "flat.h5", queries(), alphabet=Derived, flat=True)
    usual = kinseek.Database.create(tmp_path / "usual.h5", queries(), alphabet=Derived)
    expected = table(usual, usual, COLUMNS, alphabet=Derived)
    assert table(flat, flat, COLUMNS, alphabet=Derived) != expected
    assert table(flat, usual, COLUMNS, alphabet=Derived) == expected
    assert table(usual, flat, COLUMNS, alphabet=Derived, flat=False) == expected


def test_tracks_in_memory_give_what_their_files_give(write, tmp_path):
    tracks = {track: {name: each[track] for name, each in chains().items()} for track in ("aa", "3di")}
    files = {track: write(f"{track}.fasta", fasta_text(given)) for track, given in tracks.items()}
    expected = table(*[kinseek.Database.create(tmp_path / "files.h5", tracks=files)] * 2, COLUMNS)
    mixed = {"aa": files["aa"], "3di": reversed([(name, text.lower()) for name, text in tracks["3di"].items()])}
    for number, given in enumerate((tracks, mixed)):
        assert table(chains(), kinseek.Database.create(tmp_path / f"{number}.h5", tracks=given), COLUMNS) == expected


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"aa": "MKV", "3di": "DV"}, "the 3di strings, record b: has 2 letters, but 3 in the aa strings"),
        ({"aa": "MKV"}, "expected an id with the tracks aa, 3di"),
        ("MKV", "expected an id with the tracks aa, 3di"),
        ({"aa": "MKV", "3di": 5}, "expected an id and a sequence as two strings"),
    ],
)
def test_tracks_in_memory_that_do_not_fit_are_refused(second, message):
    with pytest.raises(kinseek.InputError, match=message):
        hits({"a": {"aa": "MKV", "3di": "DVV"}, "b": second}, STRUCTURES)


@pytest.mark.parametrize(
    ("rows", "flags", "profiles", "warns"),
    [
        (["MKVLAAGIW", "MKVLAAG"], [], 2, False),
        (["mkvlaagiw", "mkvlaag"], [], 2, False),
        (["MKVLAAGIW", "MKVLAAG--"], [], 1, False),
        (["MKVLAAGIW", "MKVLwwAAGIW"], [], 1, True),
        (["MKVLAAGIW", "MKVLAAGIF"], [], 1, True),
        (["MKVLAAGIW", "MKVLAAGIF"], ["--each-sequence", 0], 1, False),
        (["MKVLAAGIW", "MKVLAAGIF"], ["--each-sequence", 1], 2, False),
    ],
)
def test_the_profile_command_tells_lone_sequences_from_an_alignment(rows, flags, profiles, warns, write, tmp_path):
    path = write("in.fasta", fasta_text(dict(enumerate(rows))))
    process = run("profile", path, "--preset", "remote", *flags, "-o", tmp_path / "out.h5", check=True)
    assert len(kinseek.Database.open(tmp_path / "out.h5")) == profiles
    assert (b"taken as one alignment" in process.stderr) == warns


def test_profiles_of_lone_sequences_need_a_model(tmp_path):
    assert_refused(run("profile", TARGETS, "--each-sequence", 1, "-o", tmp_path / "out.h5"), "need a profile model")
