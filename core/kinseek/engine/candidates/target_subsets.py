"""A search may look at only some targets: those of some taxa, or the representatives of stored clusters."""

from typing import NamedTuple

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.config.settings import SearchSettings
from kinseek.engine.candidates.counting import Counting
from kinseek.jit import Array
from kinseek.plugin import Pairs, Segments, offsets_of
from kinseek.plugin.ragged import concatenate_ranges
from kinseek.store.encoded_records import REPRESENTATIVES, EncodedRecords
from kinseek.store.targets import Targets
from kinseek.store.taxonomy.tree import Taxonomy, records_in_taxa


class ClusterMembers(NamedTuple):
    """The members of representative r are `targets[offsets[r] : offsets[r + 1]]`."""

    offsets: Array
    targets: Array

    def expand(self, pairs: Pairs) -> Pairs:
        """Replace each pair of a query and a representative by a pair for each member."""
        starts = self.offsets[pairs.targets]
        counts = self.offsets[pairs.targets + 1] - starts
        members = self.targets[concatenate_ranges(starts, counts)]
        return Pairs(pairs.queries.repeat(counts), members, pairs.scores.repeat(counts))


def select_target_subset(
    name: str, targets: EncodedRecords, segments: Segments, settings: SearchSettings
) -> tuple[Array | None, ClusterMembers | None]:
    """Return the segments that the prefilter sees, or None for all; and with `expand`, the members of each."""
    allowed = records_in_taxa(name, targets, settings.taxon_list) if settings.taxon_list is not None else None
    if not settings.expand:
        if allowed is None:
            return None, None
        return np.flatnonzero(allowed[segments.origins.record] if segments.origins else allowed), None
    if REPRESENTATIVES not in targets.arrays:
        raise OptionError(f"{name}: has no clusters for --expand; store some with `kinseek cluster DB.h5 --store`")
    if segments.origins:
        raise OptionError("--expand needs targets that are compared whole, and not translated")
    records = np.arange(len(targets)) if allowed is None else np.flatnonzero(allowed)
    representatives = targets.arrays[REPRESENTATIVES][records]
    sizes = np.bincount(representatives, minlength=len(targets))
    return np.flatnonzero(sizes), ClusterMembers(offsets_of(sizes), records[np.argsort(representatives, kind="stable")])


def counting_of(targets: Targets, records: EncodedRecords, segments: Segments) -> Counting:
    """Return which of the targets count, given their records and segments in the alphabet of the search."""
    if targets.ignored_clades is None:
        return Counting()
    taxonomy = Taxonomy.of(targets.name, records)
    ignored = taxonomy.is_ignored(taxonomy.record_nodes, targets.ignored_clades)
    return Counting(ignored[segments.origins.record] if segments.origins else ignored, ignored)
