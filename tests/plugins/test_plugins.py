"""Plugins from another package, installed through a real entry point."""

import numpy as np
import pytest

from helpers import QUERIES, TARGETS, assert_refused, fasta_text, hits, random_proteins, read_fasta, run, table
from kinseek.plugin import Alphabet, Track

GOOD = '''
import numpy as np
from kinseek.plugin import *

GROUPS = str.maketrans("AVLIMCFWYHSTNQKRDEGP", "AAAAAABBBBCCCCDDEEFF")

class TwoTracks(Alphabet):
    """Residues and their chemical groups."""
    name = "grouped"
    tracks = (Track("aa", "ACDEFGHIKLMNPQRSTVWYX", "BLOSUM62"), Track("group", "ABCDEFX", 4 * np.eye(7) - 2))
    gap_open = 15

    def accepts(self, fields):
        return "aa" in fields

    def segments(self, records):
        letters = records.fields["aa"]
        groups = np.frombuffer(letters.tobytes().decode().translate(GROUPS).encode(), np.uint8)
        return Segments((self.tracks[0].encode(letters), self.tracks[1].encode(groups)), records.offsets)

class States(Alphabet):
    name = "states"
    tracks = (Track("state", "0123X", 5 * np.eye(5) - 3),)

class OneTarget(Prefilter):
    name = "one"
    options = (Option("only_target", int, 0, "The target to align."),)

    def select(self, profiles, context):
        queries = np.arange(len(profiles))
        return Pairs(queries, np.full(len(queries), self.only_target), 0 * queries)

class Impostor(OneTarget):
    name = "gapless"

class Greedy(OneTarget):
    name = "greedy"
    options = (Option("evalue", float, 1, "Taken."),)

class Unfinished(Prefilter):
    name = "unfinished"

@hookimpl
def register_alphabets():
    return [TwoTracks, States]

class Only(Preset):
    """One target."""
    name = "only"
    values = {"prefilter": "one", "only_target": 1, "evalue": 1e9}

@hookimpl
def register_presets():
    return [Only]

@hookimpl
def register_prefilters():
    return [OneTarget, Impostor, Greedy, Unfinished, "nonsense"]
'''
MODULES = {
    "good": GOOD,
    "bad_import": "import no_such_module",
    "bad_hook": "from kinseek.plugin import hookimpl\n@hookimpl\ndef register_outputs():\n    raise RuntimeError('boom')",
    "bad_name": "from kinseek.plugin import hookimpl\n@hookimpl\ndef register_alphabet():\n    return []",
}


@pytest.fixture
def installed(write, tmp_path):
    for name, source in MODULES.items():
        write(f"site/{name}.py", source)
    write("site/extra-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: extra\nVersion: 1.0\n")
    write(
        "site/extra-1.0.dist-info/entry_points.txt", "[kinseek]\n" + "".join(f"{name} = {name}\n" for name in MODULES)
    )
    return {"PYTHONPATH": str(tmp_path / "site")}


def test_faulty_plugins_are_named_and_the_rest_keep_working(installed):
    process = run("plugins", env=installed)
    listed = [line.split()[:3] for line in process.stdout.decode().splitlines()]
    assert process.returncode == 0
    assert ["alphabet", "grouped", "extra"] in listed and ["prefilter", "gapless", "kinseek"] in listed
    for fault in (
        "no_such_module",
        "boom",
        "register_alphabet",
        "duplicate",
        "--evalue is taken",
        "lacks select",
        "not a subclass",
    ):
        assert fault in process.stderr.decode()
    assert run("search", QUERIES, TARGETS, env=installed).stdout.decode() == table(QUERIES, TARGETS)


def test_a_plugins_option_is_a_flag_and_chooses_the_plugin(installed):
    assert b"--only-target" in run("search", "--help", env=installed).stdout
    process = run(
        "search", QUERIES, TARGETS, "--only-target", 3, "-e", "inf", "--format-output", "target", env=installed
    )
    assert process.stdout.decode().split() == [list(read_fasta(TARGETS))[3]] * 4
    assert_refused(
        run("search", QUERIES, TARGETS, "--only-target", 3, "--prefilter", "none", env=installed), "does not apply"
    )
    assert_refused(
        run("search", QUERIES, TARGETS, "--only-target", 999, env=installed), "prefilter one broke its interface"
    )


def test_a_two_track_alphabet_gets_kernels_a_database_and_honest_evalues(installed, write, tmp_path):
    queries, targets = (write(f"{seed}.fa", fasta_text(random_proteins(200, (50, 300), seed))) for seed in (1, 2))
    database = tmp_path / "grouped.h5"
    run("createdb", targets, "--alphabet", "grouped", "-o", database, env=installed, check=True)
    from_database = run("search", queries, database, "-e", 1, env=installed).stdout
    assert from_database == run("search", queries, targets, "-e", 1, "--alphabet", "grouped", env=installed).stdout
    evalues = np.array([float(line.split()[10]) for line in from_database.splitlines()])
    assert 40 < len(evalues) < 240 and (evalues < 0.05).sum() < 20
    run("createindex", database, env=installed, check=True)
    seeded = run(
        "search", targets, database, "-s", 4, "--format-output", "query,target", env=installed
    ).stdout.splitlines()
    assert sum(len(set(line.split())) == 1 for line in seeded) == 200
    assert_refused(run("search", queries, database), "install the package extra")
    assert run("search", queries, database, "--alphabet", "protein", "-e", 1).stdout.decode() == table(
        queries, targets, evalue=1
    )


class Digits(Alphabet):
    """States that are written as digits and signs."""

    name = "digits"
    tracks = (Track("aa", "0123456789!-X", 7 * np.eye(13) - 3),)


def test_a_tracks_digits_and_signs_are_letters(write, tmp_path):
    states = "".join(np.random.default_rng(1).choice(list("0123456789!-"), 120))
    for target in ({"t": states}, write("t.fasta", f">t\n{states[:60]}\n{states[60:]}\n")):
        (hit,) = hits({"q": states}, target, alphabet=Digits, comp_bias_corr=False)
        assert (hit.qseq, hit.tseq, hit.raw) == (states, states, 480)


def test_digits_in_a_track_file(installed, write, tmp_path):
    file = write("s.fasta", ">a\n01X23\n")
    flags = ("--track", f"state={file}", "-o", tmp_path / "db.h5")
    run("createdb", *flags, env=installed, check=True)
    assert run("export", tmp_path / "db.h5", env=installed).stdout == b">a\n01X23\n"


def test_an_installed_preset_is_listed_and_sets_a_plugins_options(installed):
    assert b"only: One target." in b" ".join(run("search", "--help", env=installed, check=True).stdout.split())
    found = run("search", QUERIES, TARGETS, "--preset", "only", "--format-output", "target", env=installed, check=True)
    assert set(found.stdout.decode().split()) == {list(read_fasta(TARGETS))[1]}
