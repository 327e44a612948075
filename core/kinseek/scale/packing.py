"""A searched batch as plain named arrays, to send from a worker or to keep on disk."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import fields

import numpy as np

from kinseek.engine.pipeline import Searched
from kinseek.engine.table import Side, Table
from kinseek.jit import Array
from kinseek.plugin import Alignments, SearchContext
from kinseek.store.collection import Collection


def pack(searched: Searched) -> dict[str, Array]:
    """All but the targets, which both ends have."""
    table, queries = searched.table, searched.table.query.collection
    about = {
        "filled": searched.filled,
        "ids": table.id_style,
        "manifest": queries.manifest,
        "skipped": list(queries.skipped.items()),
    }
    return {
        "about": np.frombuffer(json.dumps(about).encode(), np.uint8),
        **{f"queries/{name}": values for name, values in queries.arrays.items()},
        **{
            f"{side}/{name}": getattr(getattr(table, side), name)
            for side in ("query", "target")
            for name in ("indices", "bounds")
        },
        **{f"alignments/{field.name}": getattr(table.alignments, field.name) for field in fields(Alignments)},
        **{f"known/{name}": values for name, values in table.known.items() if values.dtype != object},
    }


def unpack(
    arrays: Mapping[str, Array], targets: Collection, context: SearchContext, set_names: Sequence[str]
) -> Searched:
    def group(prefix: str) -> dict[str, Array]:
        return {name.partition("/")[2]: arrays[name] for name in arrays if name.startswith(f"{prefix}/")}

    about = json.loads(arrays["about"].tobytes())
    skipped = Counter({(kind, reason): count for (kind, reason), count in about["skipped"]})
    queries = Collection(group("queries"), about["manifest"], set_names, skipped)
    query, target = (
        Side(queries, queries.segments(context.tracks), **group("query")),
        Side(targets, context.targets, **group("target")),
    )
    return Searched(
        Table(query, target, context.tracks, Alignments(**group("alignments")), group("known"), about["ids"]),
        about["filled"],
    )
