"""A plugin imports all that it needs from here: the interfaces, the arrays that they exchange, and the hook marker."""

from kinseek.base.cache import cached
from kinseek.base.complements import reverse_complement
from kinseek.base.errors import NoRecordsError, import_optional
from kinseek.base.lines import LONGEST_LINE, numbered_blocks
from kinseek.base.option import Option
from kinseek.base.workers import Workers
from kinseek.plugin.aligner import Aligner
from kinseek.plugin.alignments import Alignments, GapCosts, Pairs, Seeds
from kinseek.plugin.alphabet import Alphabet, Skipped
from kinseek.plugin.annotations import Annotations, Taxa
from kinseek.plugin.backend import RANK_SCALE, Backend, Kernels
from kinseek.plugin.base import Plugin
from kinseek.plugin.complexes import Assignments, ComplexChains, ComplexPairs
from kinseek.plugin.context import SearchContext, Shard, StoredIndex, StoredProfiles
from kinseek.plugin.formatting import format_rows, write_rows
from kinseek.plugin.hits import Columns, HitTable
from kinseek.plugin.hooks import hookimpl
from kinseek.plugin.output import Output, Overview
from kinseek.plugin.prefilter import Job, Prefilter
from kinseek.plugin.preset import Preset
from kinseek.plugin.profile_model import Hmm, PredictedTrack, ProfileModel
from kinseek.plugin.ragged import concatenate_ranges, offsets_of, split_by_size
from kinseek.plugin.reader import Reader, Source
from kinseek.plugin.records import Records, Texts
from kinseek.plugin.rescorer import Domains, Rescorer, RescoringJob
from kinseek.plugin.segments import CODE_BITS, MASK_BIT, MAX_LETTERS, Origins, Profiles, Segments
from kinseek.plugin.traces import Traces, add_run, reverse_runs
from kinseek.plugin.tracks import Track

__all__ = [
    "CODE_BITS",
    "LONGEST_LINE",
    "MASK_BIT",
    "MAX_LETTERS",
    "RANK_SCALE",
    "Aligner",
    "Alignments",
    "Alphabet",
    "Annotations",
    "Assignments",
    "Backend",
    "Columns",
    "ComplexChains",
    "ComplexPairs",
    "Domains",
    "GapCosts",
    "HitTable",
    "Hmm",
    "Job",
    "Kernels",
    "NoRecordsError",
    "Option",
    "Origins",
    "Output",
    "Overview",
    "Pairs",
    "Plugin",
    "PredictedTrack",
    "Prefilter",
    "Preset",
    "ProfileModel",
    "Profiles",
    "Reader",
    "Records",
    "Rescorer",
    "RescoringJob",
    "SearchContext",
    "Seeds",
    "Segments",
    "Shard",
    "Skipped",
    "Source",
    "StoredIndex",
    "StoredProfiles",
    "Taxa",
    "Texts",
    "Traces",
    "Track",
    "Workers",
    "add_run",
    "cached",
    "concatenate_ranges",
    "format_rows",
    "hookimpl",
    "import_optional",
    "numbered_blocks",
    "offsets_of",
    "reverse_complement",
    "reverse_runs",
    "split_by_size",
    "write_rows",
]
