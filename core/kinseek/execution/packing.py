"""A searched batch is packed into plain named arrays, to be sent from a worker or kept on disk."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import fields

import numpy as np

from kinseek.engine.batches import BatchResult
from kinseek.engine.hits.hit_side import Frameshifts, HitSide
from kinseek.engine.hits.table import ASSIGNMENT_COLUMNS, CLAN_COLUMN, Table
from kinseek.engine.pipeline import Pipeline
from kinseek.jit import Array
from kinseek.plugin import Alignments, Origins, Segments
from kinseek.store.encoded_records import EncodedRecords

_SIDES = ("query", "target")


def pack(result: BatchResult, targets: Segments) -> dict[str, Array]:
    """Return the batch's queries and hits as arrays. The targets are left out, as both ends have them."""
    table, queries = result.table, result.table.query.encoded
    about = {"filled": result.truncated_queries, "manifest": queries.manifest, "skipped": list(queries.skipped.items())}
    arrays = {
        "about": np.frombuffer(json.dumps(about).encode(), np.uint8),
        **{f"queries/{name}": values for name, values in queries.arrays.items()},
        **{f"alignments/{field.name}": getattr(table.alignments, field.name) for field in fields(Alignments)},
        **{f"known/{name}": values for name, values in table.values.items() if values.dtype != object},
        **{f"texts/{name}": table.values[name].astype(str) for name in _given_texts(table)},
    }
    usual_segments = queries.segments(table.tracks), targets
    for name, side, usual in zip(_SIDES, (table.query, table.target), usual_segments, strict=True):
        arrays |= {f"{name}/indices": side.indices, f"{name}/bounds": side.bounds}
        if side.frameshifts:
            arrays |= {f"{name}_frameshifts/{column}": values for column, values in side.frameshifts._asdict().items()}
        if (own := side.segments).origins and own.offsets is not usual.offsets:  # Some hits go beyond their ORFs.
            arrays |= {f"{name}_origins/{column}": values for column, values in own.origins._asdict().items()}
            arrays |= {f"{name}_segments/codes": np.stack(own.codes), f"{name}_segments/offsets": own.offsets}
    return arrays


def _given_texts(table: Table) -> list[str]:
    """Return the columns of strings that cannot be computed again."""
    names = *ASSIGNMENT_COLUMNS, CLAN_COLUMN, *table.column_settings.rescored
    return [name for name in names if name in table.values and table.values[name].dtype == object]


def unpack(arrays: Mapping[str, Array], pipeline: Pipeline, set_names: Sequence[str]) -> BatchResult:
    """Rebuild what `pack` was given, with the pipeline's targets."""

    def group(prefix: str) -> dict[str, Array]:
        return {name.partition("/")[2]: arrays[name] for name in arrays if name.startswith(f"{prefix}/")}

    def side(name: str, encoded: EncodedRecords, segments: Segments) -> HitSide:
        if own := group(f"{name}_segments"):
            segments = Segments(tuple(own["codes"]), own["offsets"], Origins(**group(f"{name}_origins")))
        shifts = group(f"{name}_frameshifts")
        return HitSide(encoded, segments, **group(name), frameshifts=Frameshifts(**shifts) if shifts else None)

    about, context = json.loads(arrays["about"].tobytes()), pipeline.context
    skipped = Counter({(kind, reason): count for (kind, reason), count in about["skipped"]})
    queries = EncodedRecords(group("queries"), about["manifest"], set_names, skipped)
    sides = map(side, _SIDES, (queries, pipeline.targets), (queries.segments(context.tracks), context.targets))
    query, target = sides
    alignments, column_settings = Alignments(**group("alignments")), pipeline.column_settings(queries.fields)
    values = group("known") | {name: texts.astype(object) for name, texts in group("texts").items()}
    return BatchResult(Table(query, target, context.tracks, alignments, column_settings, values), about["filled"])
