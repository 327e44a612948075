"""Which targets a search looks at: those of some taxa, or the representatives of stored clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kinseek.engine.pipeline import Members
from kinseek.errors import OptionError
from kinseek.jit import Array
from kinseek.plugin import Segments, offsets_of
from kinseek.store.collection import REPRESENTATIVES, Collection
from kinseek.taxonomy.tree import Taxonomy, records_in_taxa


def narrowed(
    name: str, targets: Collection, segments: Segments, options: Mapping[str, Any]
) -> tuple[Array | None, Members | None]:
    """The segments that the prefilter sees, if not all; and the members that they stand for, if any."""
    allowed = records_in_taxa(name, targets, options["taxon_list"]) if "taxon_list" in options else None
    if not options["expand"]:
        if allowed is None:
            return None, None
        return np.flatnonzero(allowed[segments.origins.record] if segments.origins else allowed), None
    if REPRESENTATIVES not in targets.arrays:
        raise OptionError(f"{name}: has no clusters for --expand; store some with `kinseek cluster DB.h5 --store`")
    if segments.origins:
        raise OptionError("--expand needs targets that are compared whole, and not translated")
    records = np.arange(len(targets)) if allowed is None else np.flatnonzero(allowed)
    owners = targets.arrays[REPRESENTATIVES][records]
    sizes = np.bincount(owners, minlength=len(targets))
    return np.flatnonzero(sizes), Members(offsets_of(sizes), records[np.argsort(owners, kind="stable")])


def ignored_targets(name: str, targets: Collection, segments: Segments, options: Mapping[str, Any]) -> Array | None:
    """When queries are to be labelled, return which segments have no say, and so must not use up `max_seqs`."""
    if "blacklisted_nodes" not in options:
        return None
    taxonomy = Taxonomy.of(name, targets)
    ignored = taxonomy.without_say(taxonomy.record_nodes, map(int, options["blacklisted_nodes"].split()))
    return ignored[segments.origins.record] if segments.origins else ignored
