"""Objects of other libraries are written in a file format, and so get exactly the treatment of a file.

They are recognised by the names of their classes, so that none of these libraries need be installed.
"""

import io
from collections.abc import Iterator
from itertools import chain, count
from typing import Any

from kinseek.base.errors import InputError
from kinseek.io.files import FileReader
from kinseek.io.formats import SourceBatch, read_pairs


def _is_instance(value: object, package: str, *names: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package and kind.__name__ in names for kind in type(value).__mro__)


def _is_structure(value: object) -> bool:
    return (
        _is_instance(value, "gemmi", "Structure")
        or _is_instance(value, "Bio", "Structure")
        or _is_instance(value, "biotite", "AtomArray", "AtomArrayStack")
    )


def is_single_object(value: object) -> bool:
    """Return whether this is one record or structure. Most of these are iterable, and would pass for a list."""
    return (
        _is_structure(value)
        or _is_instance(value, "Bio", "SeqRecord", "Seq")
        or _is_instance(value, "biotite", "Sequence")
    )


def read_objects(name: str, items: Iterator[Any], files: FileReader) -> Iterator[SourceBatch]:
    """Read other libraries' objects, or pairs of a name and such an object or a string."""
    named = map(_with_name, items, count(1))
    first = next(named)
    if _is_structure(first[1]):
        return files.from_memory(
            (str(label).replace("/", "_"), _as_mmcif(label, value)) for label, value in chain([first], named)
        )
    return read_pairs(name, ((label, _as_letters(value)) for label, value in chain([first], named)), files.readers)


def _with_name(item: Any, number: int) -> tuple[Any, Any]:
    if isinstance(item, (tuple, list)) and len(item) == 2:
        return item[0], item[1]
    if _is_instance(item, "Bio", "SeqRecord"):
        description = "" if item.description == "<unknown description>" else item.description
        return description if description.split()[:1] == [item.id] else f"{item.id} {description}", item
    if not is_single_object(item):
        raise InputError(f"cannot read {item!r:.60}: expected a path, a record, a structure, or an id and a sequence")
    return (
        getattr(item, "name", None) or getattr(item, "id", None) if _is_structure(item) else None
    ) or f"record_{number}", item


def _as_letters(value: Any) -> Any:
    if _is_instance(value, "Bio", "SeqRecord"):
        value = value.seq
    return (
        str(value)
        if _is_instance(value, "Bio", "Seq", "MutableSeq") or _is_instance(value, "biotite", "Sequence")
        else value
    )


def _as_mmcif(label: Any, structure: Any) -> bytes:
    text = io.StringIO()
    if _is_instance(structure, "gemmi", "Structure"):
        text.write(structure.make_mmcif_document().as_string())
    elif _is_instance(structure, "Bio", "Structure"):
        from Bio.PDB.mmcifio import MMCIFIO

        writer = MMCIFIO()
        writer.set_structure(structure)
        writer.save(text)
    elif _is_structure(structure):
        from biotite.structure.io import pdbx

        file = pdbx.CIFFile()
        pdbx.set_structure(file, structure)
        file.write(text)
    else:
        raise InputError(f"record {label}: is not a structure, as the records before it are")
    return text.getvalue().encode()
