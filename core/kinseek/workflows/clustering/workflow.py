"""`cluster` checks its options, loads the input, and runs the chosen method."""

import contextlib
import os
from typing import Any, Unpack
from zlib import crc32

import numpy as np

from kinseek.api.inputs import SearchInput
from kinseek.api.keywords import ClusterOptions
from kinseek.api.session import SearchSession
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.errors import OptionError
from kinseek.base.output_files import PathName
from kinseek.base.report import Report, count_phrase, log
from kinseek.config.option_sets import CLUSTER_DEFAULTS, cluster_options
from kinseek.config.resolving import resolve_settings, split_settings
from kinseek.config.settings import MULTIMER_CLUSTER_DEFAULTS, ClusterSettings, SearchSettings
from kinseek.io.ids import all_ids
from kinseek.io.listing import regular_files
from kinseek.io.spans import Spans
from kinseek.jit import Array
from kinseek.plugin import Texts, Workers
from kinseek.workflows.clustering import by_shape, graphs, tables
from kinseek.workflows.clustering.clusters import Clusters
from kinseek.workflows.clustering.comparing import BANDED, Comparer
from kinseek.workflows.clustering.graphs import BY_LENGTH, COMPONENTS, SET_COVER, UNASSIGNED, Edges
from kinseek.workflows.clustering.methods import Clusterer, ranks_by_length
from kinseek.workflows.clustering.multimers import ComplexClusters
from kinseek.workflows.hit_tables import THRESHOLDS

LINEAR_DEFAULTS: dict[str, Any] = {"mask": False, "aligner": BANDED}


@with_options_in_signature(cluster_options(), core_defaults=False)
def cluster(
    inputs: SearchInput | None = None,
    *,
    linear: bool = False,
    single_step: bool = False,
    update: PathName | None = None,
    hits: PathName | None = None,
    resume: PathName | None = None,
    **options: Unpack[ClusterOptions],
) -> Clusters:
    """Cluster proteins, DNA or structures: by a cascade of searches, in `linear` time, or in a `single_step`.

    `update` is an earlier table of clusters, whose ids are kept. `hits` is a table whose hits are taken as the edges,
    and then `inputs` may be left out. The other options are those of `kinseek cluster`; `coverage` is 0.8 by default.
    A `tmscore_threshold` applies to TM-align's score of the whole chains, and lifts that default and that of `evalue`.
    With `multimer`, whole complexes are clustered, by thresholds of their own. With `resume`, finished steps are kept
    in the file `resume`.resume, from which the same call goes on after a kill.
    """
    own, rest = split_settings(ClusterSettings, options)
    defaults = CLUSTER_DEFAULTS | (LINEAR_DEFAULTS if linear else {"mask": False} if hits else {})
    defaults = dict(MULTIMER_CLUSTER_DEFAULTS) if rest.get("multimer") else defaults
    settings, report = resolve_settings(rest, defaults, cluster_options()), Report()
    is_by_shape = by_shape.has_threshold(settings.given) and not (hits or settings.multimer)
    if is_by_shape and own.threshold_alone:
        settings = by_shape.yielding(settings, cluster_options())
    methods = {"--linear": linear, "--update": update, "--hits": hits}
    methods |= {"--multimer": True} if settings.multimer else {"--single-step": single_step}
    if len(chosen := [flag for flag, value in methods.items() if value]) > 1:
        raise OptionError(f"{chosen[0]} and {chosen[1]} cannot be combined")
    if resume and (hits or settings.multimer):
        raise OptionError("--resume does not apply with --hits or --multimer")
    if inputs is None and not hits:
        raise OptionError("give an input to cluster, or --hits")
    if (mode := own.cluster_mode) is None:
        mode = BY_LENGTH if linear or settings.cov_mode in (1, 2) else SET_COVER
    if update and mode == COMPONENTS:
        raise OptionError(
            "--update cannot keep the ids of connected components, which may merge; use --cluster-mode 0 or 2"
        )
    table_paths = [os.fspath(path) for path in (update, hits) if path]
    regular_files(table_paths)  # This refuses a missing table before the work starts.
    if inputs is None:
        with Workers(settings.threads) as workers:
            representative_of, table_ids = _from_hits(table_paths[0], None, None, mode, settings, workers)
        return _logged(Clusters(representative_of, table_ids.texts(), None, None, table_paths, report))
    session, names = SearchSession.open(settings, inputs, report), None
    try:
        if settings.multimer:
            return _logged(ComplexClusters(session, mode, report))
        records = session.targets.records
        ids = all_ids(records.headers, settings.ids)
        if hits:
            lengths, workers = np.diff(records.offsets), session.runtime.resources.workers
            representative_of, _ = _from_hits(table_paths[0], ids, lengths, mode, settings, workers)
        else:
            earlier = tables.read_clusters(table_paths[0], ids) if update else None
            comparer = Comparer(session, report)
            log.info("clustering %s", session.summary(comparer.pipeline))
            if is_by_shape:
                log.info("%s", by_shape.in_effect(comparer.pipeline.settings, comparer.pipeline.aligner.name))
            clusterer = Clusterer(comparer, mode, own)
            method = {
                **methods,
                "--cluster-mode": mode,
                "--update": earlier and crc32(earlier.groups.tobytes() + earlier.was_representative.tobytes()),
                **vars(own),
            }
            with comparer.resuming(resume, method) if resume else contextlib.nullcontext():
                if earlier:
                    representative_of, continued = clusterer.update(earlier.groups, earlier.was_representative)
                    names = _cluster_ids(representative_of, continued, earlier, ids.texts())
                else:
                    representative_of = (
                        clusterer.linear if linear else clusterer.single_step if single_step else clusterer.cascade
                    )()
    except BaseException:
        session.close()
        raise
    # The table of an update is left out, because the new clusters may replace it.
    input_paths = [*session.targets.paths, *(table_paths if hits else ())]
    return _logged(Clusters(representative_of, ids.texts(), names, session, input_paths, report))


def _logged(clusters: Clusters) -> Clusters:
    log.info("%s", count_phrase(len(clusters), "cluster"))
    return clusters


def _from_hits(
    path: str, ids: Spans | None, lengths: Array | None, mode: int, settings: SearchSettings, workers: Workers
) -> tuple[Array, Spans]:
    """Cluster by the hits in a table. Return each record's representative, and the records' ids."""
    if mode == BY_LENGTH and lengths is None:
        raise OptionError("--cluster-mode 2 needs the input too, for its lengths")
    edges, ids = tables.read_hits(
        path, ids, lengths, settings, {name for name in THRESHOLDS if settings.given.get(name)}
    )
    ranks = np.arange(len(ids.starts)) if lengths is None else ranks_by_length(lengths, workers)
    edges = (
        Edges(*map(np.concatenate, zip(edges, edges.swapped(), strict=True))) if settings.cov_mode in (0, 5) else edges
    )
    edges, representative_of = edges.distinct(workers), np.full(len(ranks), UNASSIGNED)
    graphs.assign(
        representative_of,
        edges.take((ranks[edges.representatives] < ranks[edges.members]) | (mode != BY_LENGTH)),
        ranks,
        mode,
        workers,
    )
    return representative_of, ids


def _cluster_ids(representative_of: Array, continued: Array, earlier: tables.EarlierClusters, ids: Texts) -> Texts:
    """Return an id for each cluster. A new cluster is named after its representative, and never like an earlier one."""
    representatives = np.flatnonzero(representative_of == np.arange(len(representative_of)))
    taken, names = {earlier.ids[group] for group in set(earlier.groups.tolist()) - {-1}}, []
    for record, group in zip(representatives.tolist(), continued[representatives].tolist(), strict=True):
        name = earlier.ids[group] if group >= 0 else ids[record]
        while group < 0 and name in taken:
            name += "+"
        taken.add(name)
        names.append(name)
    added = count_phrase(int(np.count_nonzero(earlier.groups < 0)), "record")
    log.info(
        "update: %s added and %s removed; %s kept",
        added,
        f"{earlier.removed:,}",
        count_phrase(int(np.count_nonzero(continued >= 0)), "cluster id"),
    )
    return Texts.of(names)
