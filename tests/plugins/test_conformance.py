import io
from dataclasses import replace

import numpy as np
import pyhmmer
import pytest

import kinseek
from helpers import QUERIES, ROOT, STRUCTURES, TARGETS, hits, random_dna, table
from kinseek import testing
from kinseek.config.registry import installed
from kinseek.plugin import Aligner, Alphabet, Backend, Option, Output, Pairs, Prefilter, ProfileModel, Reader, Rescorer

DNA = {f"dna{seed}": random_dna(300, np.random.default_rng(seed)) for seed in range(3)}


def built_in(kind):
    plugins = [plugin for plugin in installed().all(kind) if installed().packages[plugin] == "kinseek"]
    return pytest.mark.parametrize("plugin", plugins, ids=[plugin.name for plugin in plugins])


@built_in(Prefilter)
def test_built_in_prefilters(plugin):
    if plugin.name == "profile-kmer":
        pytest.skip("needs targets that are profiles, and is checked in test_rescoring.py")
    testing.check_prefilter(plugin, alphabet="dna" if plugin.name in ("words", "profile") else "protein")


@built_in(Rescorer)
def test_built_in_rescorers(plugin):
    testing.check_rescorer(plugin, ROOT / "examples/families.hmm", ROOT / "examples/targets.fasta")


@built_in(ProfileModel)
def test_built_in_profile_models(plugin):
    testing.check_profile_model(plugin)


@built_in(Aligner)
def test_built_in_aligners(plugin):
    if plugin.name == "tmalign":
        pytest.skip("needs coordinates, and has tests of its own")
    testing.check_aligner(plugin)


@built_in(Backend)
def test_built_in_backends(plugin):
    if plugin().unavailable():
        pytest.skip("checked in the emulator")
    testing.check_backend(plugin)


@built_in(Alphabet)
def test_built_in_alphabets(plugin):
    testing.check_alphabet(plugin, {"protein": QUERIES, "dna": DNA}.get(plugin.name, STRUCTURES))


@built_in(Reader)
def test_built_in_readers(plugin, write):
    samples = {
        "fasta": QUERIES,
        "fastq": write("reads.fq", "@one\nACGTACGT\n+\nIIIIIIII\n@two\nACGT\n+\nIIII\n"),
        "pir": write("one.pir", ">P1;one\nIts description\nMKVLEDWQ*\n"),
        "pdb": STRUCTURES / "d1cih__.pdb.gz",
        "mmcif": STRUCTURES / "1A8O.cif.gz",
        "hmmer": ROOT / "examples/families.hmm",
        "mmseqs": ROOT / "tests/fixtures/mmseqs/proteins",
    }
    if plugin.name in ("mmjson", "bcif", "foldcomp"):
        pytest.skip("checked where its files are made, in test_structure_inputs.py")
    if plugin.name in ("genbank", "embl", "gff", "prodigal", "csv", "sam", "bam"):
        pytest.skip("checked where its files are made, in test_formats.py and test_annotations.py")
    if plugin.name == "h3m":
        pressed = io.BytesIO()
        with pyhmmer.plan7.HMMFile(samples["hmmer"]) as models:
            for model in models:
                model.write(pressed, binary=True)
        samples["h3m"] = write("families.h3m", pressed.getvalue())
    if plugin.name == "dmnd":
        samples["dmnd"] = ROOT / "tests/fixtures/small.dmnd"
    if plugin.name in ("colabfold", "blast"):
        pytest.skip("is a set of files, which test_msa.py and test_search_databases.py read")
    testing.check_reader(plugin, samples[plugin.name])


@built_in(Output)
def test_built_in_outputs(plugin):
    sample = {"pdb": STRUCTURES, "paf": DNA}.get(plugin.name, QUERIES if plugin.name == "sam" else None)
    testing.check_output(plugin, query=sample, target=sample)


class First(Prefilter):
    name = "first"
    options = (Option("first_count", int, 1, "How many targets."),)

    def select(self, profiles, context):
        return Pairs.all(len(profiles), self.first_count)


class Boastful(Aligner):
    name = "boastful"

    def align(self, profiles, pairs, min_scores, context):
        found = context.kernels.align(profiles, pairs, context.gaps, min_scores)
        return replace(found, scores=found.scores + 1)


class OffByOne(installed().get(Backend, "cpu")):
    def load(self, targets, tracks, workers):
        kernels = super().load(targets, tracks, workers)
        score = kernels.score
        kernels.score = lambda *arguments: score(*arguments).clip(max=32767)
        return kernels


class Shifty(installed().get(Alphabet, "protein")):
    def segments(self, records):
        segments = super().segments(records)
        return replace(segments, codes=(np.roll(segments.codes[0], 1),))


class Careless(installed().get(Reader, "fasta")):
    def read(self, source):
        source.read().decode()
        yield from ()


class Mute(Output):
    name = "mute"

    def write(self, hits, stream):
        pass


@pytest.mark.parametrize(
    ("check", "arguments", "promise"),
    [
        (testing.check_prefilter, [First], "find its copy"),
        (testing.check_aligner, [Boastful], "its CIGAR's"),
        (testing.check_backend, [OffByOne], "score must equal"),
        (testing.check_alphabet, [Shifty, QUERIES], "depend on the batch"),
        (testing.check_reader, [Careless, QUERIES], "must read records"),
        (testing.check_output, [Mute], "write the hits"),
    ],
)
def test_a_broken_promise_is_named(check, arguments, promise):
    with pytest.raises(AssertionError, match=promise):
        check(*arguments)


def test_plugins_can_be_given_as_classes_or_instances():
    options = {"evalue": float("inf")}
    assert len(hits(QUERIES, TARGETS, prefilter=First, first_count=3, **options)) == 12
    assert table(QUERIES, TARGETS, prefilter=First(first_count=3), **options) == table(
        QUERIES, TARGETS, prefilter=First, first_count=3, **options
    )
    with pytest.raises(kinseek.OptionError, match="subclass of Aligner"):
        kinseek.search(QUERIES, TARGETS, aligner=First)
