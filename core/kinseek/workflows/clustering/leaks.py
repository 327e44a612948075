"""Find the pairs that meet a clustering's thresholds and yet lie in different clusters."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from kinseek.base.report import Report, count_phrase, log
from kinseek.base.workers import one_by_one
from kinseek.engine import contracts, selection
from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin.ragged import runs_by_size
from kinseek.workflows.clustering import by_shape
from kinseek.workflows.clustering.comparing import Comparer, as_queries, prepared_among

SENSITIVITY = 5.7


def leaking_hits(comparer: Comparer, representative_of: Array, report: Report) -> Generator[Table, None, None]:
    """Search all records against all, and yield each such pair's best hit, in the first direction that finds it."""
    records, sizes = np.arange(len(representative_of)), np.bincount(representative_of)[representative_of]
    pipeline = prepared_among(
        records, max(SENSITIVITY, comparer.pipeline.settings.plugin_options.get("sensitivity", 0)), comparer.pipeline
    )
    limit, (low, high) = pipeline.context.max_seqs, by_shape.length_ratios(pipeline.settings)

    def search(run: slice) -> tuple[Table, int]:
        queries, places = as_queries(pipeline, records[run], True, comparer.timer)
        indices, query_records = np.arange(len(places)), records[run][places]
        profiles = pipeline.make_profiles(queries, indices, comparer.timer)
        # A query's own cluster must not use up its candidates.
        context = replace(pipeline.context, max_seqs=limit + int(sizes[run].max()))
        pairs = contracts.checked_pairs(
            pipeline.prefilter, pipeline.prefilter.select(profiles, context), profiles, context.targets
        )
        ratios = comparer.lengths[pairs.targets] / comparer.lengths[query_records[pairs.queries]]
        are_apart = representative_of[query_records[pairs.queries]] != representative_of[pairs.targets]
        pairs = pairs.take(np.flatnonzero(are_apart & (ratios >= low) & (ratios <= high)))
        pairs = pairs.take(np.flatnonzero(pairs.places() < limit))
        table = pipeline.align(queries, indices, profiles, pairs)
        table = table.take(np.flatnonzero(selection.passes_filters(table, pipeline.settings)))
        return selection.rank_hits(table, None, None)[0], len(selection.truncated_queries(table, pairs, limit))

    most_queries = max(1, pipeline.batch_records * limit // (limit + int(sizes.max())))
    batches = runs_by_size(comparer.lengths, pipeline.batch_residues, most_queries)
    seen, filled = set[int](), 0
    stream = one_by_one if pipeline.needs_all_memory else pipeline.context.workers.stream
    for run, (table, full) in zip(batches, stream(search, batches), strict=True):
        ends = np.sort([table.query.records + run.start, table.target.records], axis=0).astype(np.int64)
        keys, rows = np.unique(ends[0] << 32 | ends[1], return_index=True)
        fresh = [row for key, row in zip(keys.tolist(), rows.tolist(), strict=True) if key not in seen]
        seen.update(keys.tolist())
        filled += full
        yield table.take(np.array(sorted(fresh), np.int64))
    who = count_phrase(filled, "record")
    report.warn("filled_max_seqs", filled, f"{who} filled --max-seqs {limit} with such pairs; raise it to get more")
    log.info("%s above the thresholds in different clusters", count_phrase(len(seen), "pair"))
