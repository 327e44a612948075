"""`makedb` writes a .dmnd file, which DIAMOND reads too."""

import contextlib
import tempfile
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np

import kinseek
from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError, OptionError
from kinseek.base.output_files import atomic_file, check_outputs
from kinseek.base.report import log
from kinseek.compat.diamond.databases import stored_form
from kinseek.compat.diamond.residue_checks import refuse_dna
from kinseek.io.listing import regular_files
from kinseek.jit import Array
from kinseek.plugin import Records, Texts, dmnd, offsets_of
from kinseek.store.taxonomy.assigning import mapped_taxids
from kinseek.store.taxonomy.dump import read_table

_CODE_OF_LETTER = np.array([dmnd.LETTERS.find(byte if byte in dmnd.LETTERS else b"X") for byte in range(256)], np.uint8)
_LARGEST_TAXID = (1 << 28) - 1
"""Nodes and names are listed by taxid, so a larger one would take gigabytes."""


def make_database(
    path: str,
    sources: Sequence[str],
    threads: int | None,
    taxonmap: str | None,
    taxonnodes: str | None,
    taxonnames: str | None,
    ignore_warnings: bool,
) -> None:
    if not taxonmap and (taxonnodes or taxonnames):
        log.warning("without --taxonmap, no record has a taxon")
    if taxonnames and not taxonnodes:
        raise OptionError("--taxonnames needs --taxonnodes")
    tables = list(filter(None, (taxonmap, taxonnodes, taxonnames)))
    check_outputs([path], [*sources, *tables])
    regular_files(tables)  # This refuses a missing one before the work starts.
    nodes, names = _nodes(taxonnodes) if taxonnodes else b"", _names(taxonnames) if taxonnames else b""
    batches = kinseek.read_records(list(sources), target_type="protein", final_stops=True, threads=threads or None)
    batches = iter(batches)
    first = next(batches)
    if not ignore_warnings:
        refuse_dna(sources[0], first)
    folder = Path(path).resolve().parent
    with atomic_file(path) as file, tempfile.TemporaryFile(dir=folder) as titles:
        header, title_offsets = _write_records(chain([first], batches), file, titles if taxonmap else None)
        if taxonmap:
            titles.flush()
            start = file.tell()
            _write_taxids(Texts(np.asarray(np.memmap(titles, np.uint8, "r")), title_offsets), taxonmap, folder, file)
            header = header._replace(taxid_lists=start, taxid_list_bytes=file.tell() - start)
        header = header._replace(nodes=file.tell() * bool(nodes), names=(file.tell() + len(nodes)) * bool(names))
        file.writelines([nodes, names])
        file.seek(0)
        file.write(header.as_bytes())
    stored_form(path, threads or None)


def _write_records(batches: Iterable[Records], file: BinaryIO, titles: BinaryIO | None) -> tuple[dmnd.Header, Array]:
    """Write the records and their positions. Return the header, and the offsets of what `titles` got."""
    file.write(bytes(dmnd.HEADER_BYTES))
    lengths, title_lengths = [], []
    for batch in batches:
        codes = Texts(_CODE_OF_LETTER[batch.letters().data], batch.offsets)
        file.write(b"".join(b"\xff%b\xff%b\0" % pair for pair in zip(codes.raw(), batch.headers.raw(), strict=True)))
        lengths.append(np.diff(batch.offsets))
        title_lengths.append(np.diff(batch.headers.offsets))
        if titles:
            titles.write(batch.headers.data.tobytes())
    residues, title_bytes, start = np.concatenate(lengths), np.concatenate(title_lengths), file.tell()
    positions = np.zeros(len(residues) + 1, dmnd.POSITION)
    positions["start"], positions["length"][:-1] = dmnd.HEADER_BYTES + offsets_of(residues + title_bytes + 3), residues
    file.write(positions.data)
    header = dmnd.Header(dmnd.WRITTEN_BUILD, dmnd.VERSION, len(residues), int(residues.sum()), start)
    return header, offsets_of(title_bytes)


def _write_taxids(headers: Texts, taxonmap: str, folder: Path, file: BinaryIO) -> None:
    """Write each record's number of taxids, and then those in rising order."""
    for titles, taxids in mapped_taxids(headers, [taxonmap], folder):
        pairs = np.unique((titles.records << 32 | taxids)[taxids > 0])
        counts = np.bincount(pairs >> 32, minlength=titles.record_count)
        file.write(encoded_numbers(np.insert(pairs & 0xFFFFFFFF, offsets_of(counts)[:-1], counts)))


def encoded_numbers(numbers: Array) -> bytes:
    """Return each number in one to five bytes. Its lowest set bit tells how many."""
    sizes = 1 + np.searchsorted(1 << 7 * np.arange(1, 5), numbers, "right")
    octets = (numbers << sizes | 1 << sizes - 1).astype("<i8").view(np.uint8).reshape(-1, 8)
    return octets[np.arange(8) < sizes[:, None]].tobytes()


def _table(kind: str, path: str) -> tuple[Array, Array, Texts]:
    with contextlib.closing(open_source(path)) as source:
        taxids, others, texts = read_table(kind, source)
    if not len(taxids) or max(taxids.max(), others.max()) > _LARGEST_TAXID:
        raise InputError(f"{path}: must have taxids up to {_LARGEST_TAXID:,}; `kinseek createdb --taxdump` takes any")
    return taxids, others, texts


def _nodes(path: str) -> bytes:
    taxids, parents, ranks = _table("nodes", path)
    by_taxid, rank_codes = np.zeros(taxids.max() + 1, "<i4"), np.zeros(taxids.max() + 1, np.uint8)
    known = dmnd.Header(dmnd.WRITTEN_BUILD, dmnd.VERSION, 0, 0, 0).ranks
    codes = {rank.encode(): code for code, rank in enumerate(known)} | {b"domain": known.index("superkingdom")}
    by_taxid[taxids], rank_codes[taxids] = parents, [codes.get(rank, 0) for rank in ranks.raw()]
    return len(by_taxid).to_bytes(4, "little") + by_taxid.tobytes() + rank_codes.tobytes()


def _names(path: str) -> bytes:
    taxids, _, names = _table("names", path)
    by_taxid = np.full(taxids.max() + 1, b"", object)
    by_taxid[taxids[::-1]] = np.array(names.raw()[::-1], object)
    return len(by_taxid).to_bytes(4, "little") + b"\0".join([*by_taxid.tolist(), b""])
