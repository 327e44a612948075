"""These modules make databases of sequences and structures, and their indexes."""

import struct
from collections.abc import Iterable, Iterator
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import numpy as np

import kinseek
from kinseek.base.report import log
from kinseek.compat.mmseqs import cache, layout
from kinseek.compat.mmseqs.databases import Database, Outputs, Writer, id_of
from kinseek.compat.mmseqs.flags import Flags, of_linsearch, one_of
from kinseek.compat.mmseqs.modules.profiles import profile_entry
from kinseek.compat.mmseqs.modules.taxonomy import add_taxonomy
from kinseek.compat.mmseqs.options import translate
from kinseek.jit import Array
from kinseek.plugin import Records, Texts

_TYPES = (None, "protein", "dna")
_CASE_BIT = ord("a") ^ ord("A")


def _coordinate_entry(points: Array) -> bytes:
    """Foldseek stores each axis as an int32 in 0.001 Angstrom and int16 steps from there, or else as floats."""
    axes = np.rint(1000 * points.T).astype(np.int64)
    if np.abs(steps := np.diff(axes)).max(initial=0) > np.iinfo(np.int16).max:
        return points.T.astype("<f4").tobytes()
    parts = (struct.pack("<i", axis[0]) + each.astype("<i2").tobytes() for axis, each in zip(axes, steps, strict=True))
    return b"".join(parts) + b"\0"


def _parts(records: Records) -> Iterator[tuple[str, int, Iterable[bytes]]]:
    """Yield the suffix, the type and the entries of each part of the database."""
    bounds = [slice(*pair) for pair in pairwise(records.offsets.tolist())]
    yield "_h", layout.GENERIC, (header + b"\n" for header in records.headers.raw())
    if "scores.aa" in records.fields:
        pairs = zip(bounds, records.letters().raw(), strict=True)
        yield (
            "",
            layout.PROFILES,
            (profile_entry(records.fields["scores.aa"][at, :20], text, text) for at, text in pairs),
        )
        return
    kind = layout.NUCLEOTIDES if "nt" in records.fields else layout.PROTEINS
    residues = records.letters()
    if "3di" in records.fields:  # Foldseek's masks are in the case of both strings.
        residues = Texts(residues.data | records.fields["3di"] & _CASE_BIT, residues.offsets)
    yield "", kind, (letters + b"\n" for letters in residues.raw())
    if "3di" in records.fields:
        yield "_ss", layout.PROTEINS, (states + b"\n" for states in records.letters("3di").raw())
    if "ca" in records.fields:
        chains = zip(bounds, records.numbers["frame"], strict=True)
        yield (
            "_ca",
            layout.COORDINATES,
            (_coordinate_entry(box[:3] + box[3] * records.fields["ca"][at]) for at, box in chains),
        )


def _set_names(records: Records) -> Iterator[bytes]:
    """Name each record's file. As in Foldseek, a structure's is its id without the chain."""
    if "chain" not in records.labels:
        return iter(records.labels["set"].raw())
    rows = zip(records.headers.first_words(), records.labels["file"].raw(), records.labels["chain"].raw(), strict=True)
    return (
        name.encode() if file.startswith(name.encode()) else name.encode().removesuffix(b"_" + chain)
        for name, file, chain in rows
    )


def _write_records(batches: Iterable[Records], path: str, outputs: Outputs, first_key: int = 0) -> None:
    outputs.replace_sequences(path)
    lookup, source, key = outputs.file(f"{path}.lookup"), outputs.file(f"{path}.source"), first_key
    writers, sets = dict[str, Writer](), dict[bytes, int]()
    for records in batches:
        for suffix, kind, entries in _parts(records):
            writers[suffix] = writers.get(suffix) or outputs.database(path + suffix, kind)
            writers[suffix].add_all(zip(count(key), entries))
        for number, header, name in zip(count(key), records.headers.raw(), _set_names(records)):
            lookup.write(b"%d\t%b\t%d\n" % (number, id_of(header), sets.setdefault(name, len(sets))))
        key += len(records)
    source.writelines(b"%d\t%b\n" % (number, name) for name, number in sets.items())
    log.info("%s: %s records", path, f"{key - first_key:,}")


def createdb(*paths: str, dbtype: int = 0, id_offset: int = 0, flags: Flags) -> None:
    """INPUT... DB: make a database of sequences or structures. Keys follow the order of the input."""
    one_of("--dbtype", dbtype, range(len(_TYPES)))
    inputs = ["-" if path == "stdin" else path for path in paths[:-1]]
    options: dict[str, Any] = translate(flags, kinseek.read_records) | {
        "target_type": _TYPES[dbtype],
        "mask_lower_case": True,
    }
    with Outputs(*inputs) as outputs:
        _write_records(kinseek.read_records(inputs, **options), paths[-1], outputs, id_offset)


def createindex(
    database: str,
    tmp: str,
    *,
    search_type: int = 0,
    check_compatible: int = 0,
    index_subset: int = 0,
    index_exclude: int = 0,
    flags: Flags,
) -> None:
    """DB TMP: build the cache, with a k-mer index that serves any -s."""
    kind, given = Database(database, *layout.SEQUENCE_KINDS).kind, translate(flags, kinseek.search)
    options = {name: value for name, value in given.items() if name in ("threads", "translation_table", "min_length")}
    if is_dna := kind == layout.NUCLEOTIDES:
        options["alphabet"] = "dna" if search_type == 3 else "protein"
    if (name := cache.cached(database, rebuild=is_dna, **options)) == database:
        raise kinseek.OutputError(f"{database}.idx: cannot write beside the database")
    cache.add_index(database, name, mask=given.get("mask", True), threads=given.get("threads"))
    # Clients test for these two. With a DB.idx.dbtype, MMseqs2 would take them for an index of its own, and fail.
    if not layout.exists(f"{database}.idx"):
        with Outputs() as outputs:
            outputs.file(f"{database}.idx").write(cache.INDEX_NOTE)
            outputs.file(f"{database}.idx.index").write(b"0\t0\t%d\n" % len(cache.INDEX_NOTE))


def createlinindex(database: str, tmp: str, *, search_type: int = 0, check_compatible: int = 0, flags: Flags) -> None:
    """DB TMP: do as createindex, whose index serves linsearch too."""
    createindex(database, tmp, search_type=search_type, flags=of_linsearch(flags))


def databases(name: str, database: str, tmp: str, *, mirror: str = "", threads: int = 0) -> None:
    """NAME DB TMP: download a public database; `kinseek download --help` lists them."""
    with Outputs() as outputs:
        outputs.replace(database)
        built = kinseek.download(name, Path(tmp, "download.h5"), mirror=mirror or None, threads=threads or None)
        _write_records(kinseek.read_records(built), database, outputs)
        if "taxa" in built.info():
            add_taxonomy(database, range(len(built)), kinseek.Taxonomy(built), outputs)
    built.path.unlink()
