"""BinaryCIF (Sehnal et al. 2020) is mmCIF in MessagePack, with each column put through a chain of encodings."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from kinseek.jit import Array
from kinseek_alphabets.structure.atoms import USED_ATOM_NAMES

_TYPES = {1: "i1", 2: "<i2", 3: "<i4", 4: "u1", 5: "<u2", 6: "<u4", 32: "<f4", 33: "<f8"}
_CATEGORIES = ("_atom_site", "_entity", "_struct", "_exptl", "_ma_qa_metric")
_MOST_ITEMS = 1 << 20
"""A file's lists and maps may have this many items in all. They only describe the columns, so there are thousands."""
_FREE_ROWS, _MOST_CHARACTERS_PER_ROW = 1 << 18, 16
_MISSING = {1: False, 2: None}
"""This maps a mask's values to what gemmi writes as . and ?"""


def to_document(content: bytes) -> Any:
    """Return the backbone atoms and what is used of the header as a gemmi CIF document, or raise `ValueError`."""
    import gemmi
    import msgpack

    items = 0

    def counted(container: Any) -> Any:
        nonlocal items
        items += 1 + len(container)
        if items > _MOST_ITEMS:
            raise ValueError(f"its layout has more than {_MOST_ITEMS:,} items")
        return container

    # Every atom takes some bytes for its coordinates, however its other columns are packed.
    most_rows = _FREE_ROWS + len(content)
    document = gemmi.cif.Document()
    try:
        layout = msgpack.unpackb(
            content, list_hook=counted, object_hook=counted, max_array_len=_MOST_ITEMS, max_map_len=_MOST_ITEMS
        )
        for number, stored in enumerate(layout["dataBlocks"]):
            block = document.add_new_block(f"block{number}")
            for category in stored["categories"]:
                if (name := "_" + category["name"].lstrip("_")) in _CATEGORIES:
                    block.set_mmcif_category(f"{name}.", _table(category["columns"], most_rows))
    except (KeyError, TypeError, AttributeError, OverflowError, msgpack.UnpackException) as error:
        raise ValueError(f"its layout is damaged ({type(error).__name__}: {error})") from error
    return document


def _table(columns: Sequence[Mapping[str, Any]], most_rows: int) -> dict[str, list[Any]]:
    values = {column["name"]: _decoded(**column["data"], most_rows=most_rows) for column in columns}
    names = values.get("auth_atom_id", values.get("label_atom_id"))
    rows = slice(None) if names is None else np.flatnonzero(np.isin(names.astype("S"), USED_ATOM_NAMES))
    table = {}
    for column in columns:
        texts = values[column["name"]][rows].astype(str).astype(object)
        if column.get("mask"):
            mask = _decoded(**column["mask"], most_rows=most_rows)[rows]
            for code, missing in _MISSING.items():
                texts[mask == code] = missing
        table[column["name"]] = texts.tolist()
    return table


def _decoded(data: Any, encoding: Sequence[Mapping[str, Any]], most_rows: int) -> Array:
    for step in reversed(encoding):
        data = _undone(data, step, most_rows)
    return data


def _undone(data: Any, step: Mapping[str, Any], most_rows: int) -> Array:
    match step["kind"]:
        case "ByteArray":
            return np.frombuffer(data, _TYPES[step["type"]])
        case "FixedPoint":
            return data / step["factor"]
        case "IntervalQuantization":
            return step["min"] + data * ((step["max"] - step["min"]) / max(1, step["numSteps"] - 1))
        case "RunLength":
            if data[1::2].sum(dtype=np.int64) > most_rows:
                raise ValueError(f"a column has more than {most_rows:,} rows, the limit for a file of this size")
            return np.repeat(data[::2], data[1::2])
        case "Delta":
            return step["origin"] + np.cumsum(data, dtype=np.int64)
        case "IntegerPacking":
            # A value that does not fit is the sum of a run of the type's limit, and of one more number.
            limits = np.iinfo(data.dtype)
            is_last = (data != limits.max) & ((data != limits.min) | (limits.min == 0))
            return np.diff(np.cumsum(data, dtype=np.int64)[is_last], prepend=0)
        case "StringArray":
            text, offsets = step["stringData"], _decoded(step["offsets"], step["offsetEncoding"], most_rows).tolist()
            strings = [text[start:stop] for start, stop in pairwise(offsets)]
            indices = _decoded(data, step["dataEncoding"], most_rows)
            # NumPy gives every row the room of the longest string.
            if (
                max(map(len, strings), default=0) * max(len(strings), len(indices))
                > _MOST_CHARACTERS_PER_ROW * most_rows
            ):
                raise ValueError("a column's strings are too long for a file of this size")
            return np.array([*strings, ""])[indices]
    raise ValueError(f"it has the unknown encoding {step['kind']!r}")
