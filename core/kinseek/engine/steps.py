"""The steps that take a batch's hits from the search to the report. The builder lists those of a pipeline."""

from dataclasses import replace
from functools import partial

import numpy as np

from kinseek.base.report import StageTimer
from kinseek.engine import selection
from kinseek.engine.batches import Found, QueryBatch
from kinseek.engine.candidates import loci
from kinseek.engine.multimer.complexes import Complexes
from kinseek.engine.pipeline import Pipeline


def limit_targets(pipeline: Pipeline, _: QueryBatch, found: Found, __: StageTimer) -> Found:
    """Apply `max_seqs` to hits whose candidates it has not limited."""
    limit, settings = pipeline.context.max_seqs, pipeline.settings
    if loci.counts_by_stretch(settings, pipeline.context.tracks):
        best = loci.best_targets_by_stretch(found.table, limit)
    else:
        best = pipeline.counting.best_targets(found.table, limit, settings)
    return Found(best.table, found.truncated | best.truncated)


def complete_orfs(pipeline: Pipeline, queries: QueryBatch, found: Found, timer: StageTimer) -> Found:
    with timer.timing("alignment"):
        return found._replace(table=pipeline.completion(queries).of(found.table))


def keep_best(pipeline: Pipeline, _: QueryBatch, found: Found, __: StageTimer) -> Found:
    return found._replace(table=selection.best_hits(found.table, pipeline.settings, pipeline.counting.ignored_records))


def assign_chains(
    complexes: Complexes, pipeline: Pipeline, queries: QueryBatch, found: Found, timer: StageTimer
) -> Found:
    from kinseek.engine.multimer import assignment

    settings = pipeline.settings
    evalue = max(settings.evalue, settings.expand_multimer_evalue)
    lenient = replace(pipeline, settings=replace(settings.without_filters(), evalue=evalue))
    indices = np.arange(len(queries.segments))
    align = partial(lenient.align, queries, indices, pipeline.make_profiles(queries, indices, timer))
    with timer.timing("complexes"):
        return found._replace(table=assignment.assigned_hits(found.table, complexes, align, pipeline.context, settings))
