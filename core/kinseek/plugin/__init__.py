"""Everything that a plugin needs: the interfaces, the arrays that pass between them, and the hook marker."""

from kinseek.plugin.alignments import Alignments, GapCosts, Pairs, Seeds
from kinseek.plugin.base import Columns, Option, Plugin
from kinseek.plugin.hooks import hookimpl
from kinseek.plugin.interfaces import (
    RANK_SCALE,
    Aligner,
    Alphabet,
    Backend,
    HitTable,
    Job,
    Kernels,
    Output,
    Overview,
    Prefilter,
    Reader,
    SearchContext,
    Shard,
    Skipped,
    Source,
    StoredIndex,
)
from kinseek.plugin.records import Records, Texts, offsets_of
from kinseek.plugin.segments import CODE_BITS, MASK_BIT, MAX_LETTERS, Origins, Profiles, Segments
from kinseek.plugin.tracks import Track
from kinseek.workers import Workers

__all__ = [
    "CODE_BITS",
    "MASK_BIT",
    "MAX_LETTERS",
    "RANK_SCALE",
    "Aligner",
    "Alignments",
    "Alphabet",
    "Backend",
    "Columns",
    "GapCosts",
    "HitTable",
    "Job",
    "Kernels",
    "Option",
    "Origins",
    "Output",
    "Overview",
    "Pairs",
    "Plugin",
    "Prefilter",
    "Profiles",
    "Reader",
    "Records",
    "SearchContext",
    "Seeds",
    "Segments",
    "Shard",
    "Skipped",
    "Source",
    "StoredIndex",
    "Texts",
    "Track",
    "Workers",
    "hookimpl",
    "offsets_of",
]
