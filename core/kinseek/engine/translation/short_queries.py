"""A peptide may be all of an ORF that is too short to be searched. So peptides also scan the targets' short ORFs.

Those are translated again for each batch that has a peptide, as keeping them would take half as much memory again.
"""

from dataclasses import replace

import numpy as np

from kinseek.config.settings import SearchSettings
from kinseek.engine.translation.short_segments import UNGAPPED_SHARE
from kinseek.plugin import Alphabet, Pairs, Profiles, SearchContext, Segments
from kinseek.plugin.ragged import runs_by_size
from kinseek.store.context import with_targets
from kinseek.store.encoded_records import BATCH_RESIDUES, EncodedRecords
from kinseek.store.taxonomy.tree import records_in_taxa

_PART_RESIDUES = 8 * BATCH_RESIDUES


def parts_of(targets: EncodedRecords) -> list[range]:
    """Divide the records into runs that are translated together."""
    return [range(run.start, run.stop) for run in runs_by_size(np.diff(targets.offsets), _PART_RESIDUES)]


def short_targets(targets: EncodedRecords, records: range, alphabet: Alphabet, settings: SearchSettings) -> Segments:
    """Return the short segments of these records, as far as the search looks at them."""
    short = alphabet.short_segments(targets.records(records.start, records.stop))
    assert short.origins is not None
    origins = short.origins._replace(record=short.origins.record + records.start)
    short = replace(short, origins=origins)
    if settings.taxon_list is None:
        return short
    return short.take(np.flatnonzero(records_in_taxa("the targets", targets, settings.taxon_list)[origins.record]))


def candidates(profiles: Profiles, short: Segments, context: SearchContext, evalue: float) -> Pairs:
    """Return the pairs that come near a significant score without gaps."""
    if not len(short):
        return Pairs.join([])
    needed = np.log(len(context.targets) / min(max(evalue, 1e-300), 1)) / context.nats_per_score
    return with_targets(context, short).kernels.top_gapless(
        profiles,
        bonuses=np.zeros(len(short), np.uint16),
        keep=context.max_seqs,
        min_score=max(int(UNGAPPED_SHARE * needed), 1),
        masked=False,
    )
