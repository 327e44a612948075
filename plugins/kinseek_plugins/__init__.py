"""This package has the built-in prefilters, aligners, outputs and presets."""

from kinseek.plugin import Aligner, Output, Prefilter, Preset, hookimpl
from kinseek_plugins import presets
from kinseek_plugins.aligners.anchored import AnchoredAligner
from kinseek_plugins.aligners.banded import BandedAligner
from kinseek_plugins.aligners.gotoh import GotohAligner
from kinseek_plugins.dna.aligners import UngappedAligner, XdropAligner
from kinseek_plugins.dna.hmms.aligner import ViterbiAligner
from kinseek_plugins.dna.hmms.prefilter import ProfilePrefilter
from kinseek_plugins.dna.prefilter import WordPrefilter
from kinseek_plugins.outputs.alignments import A3mOutput, StockholmOutput
from kinseek_plugins.outputs.blast_tables import BlastOutput, DiamondOutput
from kinseek_plugins.outputs.domains import Gff3Output
from kinseek_plugins.outputs.mappings import PafOutput, SamOutput
from kinseek_plugins.outputs.reports import HtmlOutput, PairwiseOutput
from kinseek_plugins.outputs.tabular import HeadedOutput, JsonLinesOutput, ParquetOutput, TabularOutput
from kinseek_plugins.prefilters.all_pairs import AllPairs
from kinseek_plugins.prefilters.gapless import GaplessPrefilter
from kinseek_plugins.prefilters.kmer import KmerPrefilter
from kinseek_plugins.prefilters.profile_kmer import ProfileKmerPrefilter
from kinseek_plugins.prefilters.sparse import SparsePrefilter


@hookimpl
def register_prefilters() -> list[type[Prefilter]]:
    of_dna = WordPrefilter, ProfilePrefilter
    return [GaplessPrefilter, KmerPrefilter, SparsePrefilter, ProfileKmerPrefilter, *of_dna, AllPairs]


@hookimpl
def register_aligners() -> list[type[Aligner]]:
    return [GotohAligner, XdropAligner, AnchoredAligner, BandedAligner, ViterbiAligner, UngappedAligner]


@hookimpl
def register_outputs() -> list[type[Output]]:
    return [
        TabularOutput,
        HeadedOutput,
        BlastOutput,
        DiamondOutput,
        JsonLinesOutput,
        ParquetOutput,
        PairwiseOutput,
        HtmlOutput,
        SamOutput,
        PafOutput,
        Gff3Output,
        A3mOutput,
        StockholmOutput,
    ]


@hookimpl
def register_presets() -> list[type[Preset]]:
    return [presets.Map, presets.Fast, presets.LongReads, presets.Remote]
