"""The public `cluster`."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from kinseek.choosing import with_plugin_options
from kinseek.clustering import graphs, tables
from kinseek.clustering.clusters import Clusters
from kinseek.clustering.comparing import BANDED, Comparer
from kinseek.clustering.graphs import BY_LENGTH, COMPONENTS, OPEN, SET_COVER, Edges
from kinseek.clustering.methods import Clusterer, ranks_by_length
from kinseek.engine.orchestrator import Orchestrator, options_of_searches
from kinseek.errors import OptionError
from kinseek.io.atomic import PathName
from kinseek.io.files import regular_files
from kinseek.io.ids import all_ids
from kinseek.io.inputs import Given
from kinseek.io.spans import Spans
from kinseek.jit import Array
from kinseek.options import CLUSTER_OPTIONS, DEFAULT, NOT_FOR_CLUSTERS, checked, split_options
from kinseek.plugin import Texts
from kinseek.report import Report, counted, log

USUAL = {"coverage": 0.8, "evalue": 0.001}
LINEAR = {"mask": False, "aligner": BANDED}
_THRESHOLDS = {"evalue", "coverage", "min_seq_id"}


@with_plugin_options([*CLUSTER_OPTIONS, *options_of_searches(without=NOT_FOR_CLUSTERS)])
def cluster(
    inputs: "Given | None" = None,
    *,
    linear: bool = False,
    single_step: bool = False,
    update: PathName | None = None,
    hits: PathName | None = None,
    **options: Any,
) -> Clusters:
    """Cluster proteins, DNA or structures: by a cascade of searches, in `linear` time, or in a `single_step`.

    `update` is an earlier table of clusters, whose ids are kept. `hits` is a table whose hits are taken as the edges,
    and then `inputs` may be left out. The other options are those of `kinseek cluster`; `coverage` is 0.8 by default.
    """
    own, rest = split_options(CLUSTER_OPTIONS, options)
    given, report = checked(options_of_searches(without=NOT_FOR_CLUSTERS), rest), Report()
    methods = {"--linear": linear, "--single-step": single_step, "--update": update, "--hits": hits}
    if len(chosen := [flag for flag, value in methods.items() if value]) > 1:
        raise OptionError(f"{chosen[0]} and {chosen[1]} cannot be combined")
    if inputs is None and not hits:
        raise OptionError("give an input to cluster, or --hits")
    if (mode := own["cluster_mode"]) is None:
        mode = BY_LENGTH if linear or given.get("cov_mode") in (1, 2) else SET_COVER
    if update and mode == COMPONENTS:
        raise OptionError(
            "--update cannot keep the ids of connected components, which may merge; use --cluster-mode 0 or 2"
        )
    brought = [os.fspath(path) for path in (update, hits) if path]
    regular_files(brought)
    if inputs is None:
        owners, table_ids = _from_hits(brought[0], None, None, mode, given)
        return _logged(Clusters(owners, table_ids.texts(), None, None, brought, report))
    orchestrator, names = Orchestrator(given, USUAL | (LINEAR if linear else {"mask": False} if hits else {})), None
    try:
        orchestrator.load(inputs, report)
        targets = orchestrator.targets
        ids = all_ids(targets.headers, given.get("ids", DEFAULT["ids"]))
        if hits:
            owners, _ = _from_hits(brought[0], ids, np.diff(targets.offsets), mode, given)
        else:
            earlier, comparer = (
                tables.read_clusters(brought[0], ids) if update else None,
                Comparer(orchestrator, report),
            )
            log.info("clustering %s", orchestrator.summary(comparer.pipeline))
            clusterer = Clusterer(comparer, mode, own | given)
            if earlier:
                owners, continued = clusterer.update(earlier.groups, earlier.led)
                names = _cluster_ids(owners, continued, earlier, ids.texts())
            else:
                owners = (clusterer.linear if linear else clusterer.single_step if single_step else clusterer.cascade)()
    except BaseException:
        orchestrator.close()
        raise
    # The earlier clusters may be replaced by the new ones.
    return _logged(
        Clusters(owners, ids.texts(), names, orchestrator, orchestrator.target_paths + brought * bool(hits), report)
    )


def _logged(clusters: Clusters) -> Clusters:
    log.info("%s", counted(len(clusters), "cluster"))
    return clusters


def _from_hits(
    path: str, ids: Spans | None, lengths: Array | None, mode: int, given: Mapping[str, Any]
) -> tuple[Array, Spans]:
    if mode == BY_LENGTH and lengths is None:
        raise OptionError("--cluster-mode 2 needs the input too, for its lengths")
    options = {**DEFAULT, **USUAL, **given}
    edges, ids = tables.read_hits(path, ids, lengths, options, {name for name in _THRESHOLDS if given.get(name)})
    ranks = np.arange(len(ids.starts)) if lengths is None else ranks_by_length(lengths)
    edges = (
        Edges(*map(np.concatenate, zip(edges, edges.turned(), strict=True))) if options["cov_mode"] in (0, 5) else edges
    )
    edges, owners = edges.distinct(), np.full(len(ranks), OPEN)
    graphs.assign(
        owners, edges.take((ranks[edges.representatives] < ranks[edges.members]) | (mode != BY_LENGTH)), ranks, mode
    )
    return owners, ids


def _cluster_ids(owners: Array, continued: Array, earlier: tables.Earlier, ids: Texts) -> Texts:
    """A new cluster is named after its representative, and never like an earlier one."""
    representatives = np.flatnonzero(owners == np.arange(len(owners)))
    taken, names = {earlier.ids[group] for group in set(earlier.groups.tolist()) - {-1}}, []
    for record, group in zip(representatives.tolist(), continued[representatives].tolist(), strict=True):
        name = earlier.ids[group] if group >= 0 else ids[record]
        while group < 0 and name in taken:
            name += "+"
        taken.add(name)
        names.append(name)
    added = counted(int(np.count_nonzero(earlier.groups < 0)), "record")
    log.info(
        "update: %s added and %s removed; %s kept",
        added,
        f"{earlier.removed:,}",
        counted(int(np.count_nonzero(continued >= 0)), "cluster id"),
    )
    return Texts.of(names)
