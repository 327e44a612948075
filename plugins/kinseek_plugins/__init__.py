"""The built-in prefilters, aligners and outputs."""

from kinseek.plugin import Aligner, Output, Prefilter, hookimpl
from kinseek_plugins.aligners.gotoh import GotohAligner
from kinseek_plugins.outputs.tabular import TabularOutput
from kinseek_plugins.prefilters.all_pairs import AllPairs
from kinseek_plugins.prefilters.gapless import GaplessPrefilter
from kinseek_plugins.prefilters.kmer import KmerPrefilter


@hookimpl
def register_prefilters() -> list[type[Prefilter]]:
    return [GaplessPrefilter, KmerPrefilter, AllPairs]


@hookimpl
def register_aligners() -> list[type[Aligner]]:
    return [GotohAligner]


@hookimpl
def register_outputs() -> list[type[Output]]:
    return [TabularOutput]
