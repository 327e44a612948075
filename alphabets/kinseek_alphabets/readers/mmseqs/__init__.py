"""This reader takes the databases of MMseqs2 and Foldseek, given by the path of their data file."""

import copy
import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.plugin import Annotations, NoRecordsError, Reader, Records, Source, Texts
from kinseek_alphabets.readers.mmseqs.annotations import MEMBERS_SUFFIX, clusters_of, read_annotations
from kinseek_alphabets.readers.mmseqs.chains import ChainReader
from kinseek_alphabets.readers.mmseqs.entries import LETTERS, PADDED, Entries, Places, data_files, exists, type_of
from kinseek_alphabets.readers.mmseqs.profiles import profile_fields
from kinseek_alphabets.readers.mmseqs.tables import stretches
from kinseek_alphabets.readers.mmseqs.taxa import read_taxids

_FIELD_OF_TYPE = {0: "aa", 1: "nt"}
_PROFILES = 2
_PARTS = ("", "_h", "_ss", "_ss_h", "_ca", "_id", "_clu", "_aln")
_COMPANIONS = (".index", ".dbtype", ".lookup", ".source", ".version", "_mapping", "_taxonomy")
_BATCH_RESIDUES = 1 << 19
_LONGEST_EMPTY_ENTRY = len(b"\r\n\0")
"""`_strings` takes nothing else from an entry."""
# A padded database has codes in place of letters, and adds 32 where it masks.
_LETTERS_OF_CODES = b"ACDEFGHIKLMNPQRSTVWY".ljust(32, b"X") * 8
_RETURN, _LOWER_A, _LOWER_Z = b"\raz"
_log = logging.getLogger("kinseek")


class MmseqsReader(Reader):
    """MMseqs2 and Foldseek databases: DB with DB.index, DB.dbtype and DB_h, and DB_ss and DB_ca for structures."""

    name = "mmseqs"
    priority = 3
    _keeps_case = False

    def with_lower_case(self) -> Reader:
        reader = copy.copy(self)
        vars(reader)["_keeps_case"] = True
        return reader

    def recognizes(self, head: bytes) -> bool:
        """Recognise a data file without its companions, so that the error can name what is missing."""
        return bool(re.match(rb"[A-Za-z*.-]*+\n\0|[A-Za-z]{65536}", head))

    def files_of(self, path: str) -> Sequence[str]:
        return database_files(path)

    def with_members(self, path: str) -> str:
        return path + MEMBERS_SUFFIX if clusters_of(path) and exists(path + MEMBERS_SUFFIX) else path

    def annotations(self, path: str) -> Annotations:
        if self.with_members(path) != path:
            _log.info("%s: is clustered; --cluster-search 1 goes on from its representatives to their members", path)
        return read_annotations(path)

    def keys(self, path: str) -> tuple[Array, Array]:
        """Return the key of each record that `read` yields, in that order, and whether it has any residues."""
        entries, keys, is_filled = Entries(path, path), [], []
        for places in entries.batches(1 << 62):
            filled = places.sizes > _LONGEST_EMPTY_ENTRY
            if len(short := np.flatnonzero(~filled)):
                some = Places(*(column[short] for column in places))
                is_profile = entries.kind & 0xFFFF == _PROFILES
                offsets = profile_fields(path, entries, some)[0] if is_profile else _strings(entries, some).offsets
                filled[short] = np.diff(offsets) > 0
            keys.append(places.keys)
            is_filled.append(filled)
        return np.concatenate(keys), np.concatenate(is_filled)

    def taxids(self, mapping: str, keys: Array) -> Array:
        """Return the taxid that the file DB_mapping has for each of the sorted keys, or 0."""
        return read_taxids(mapping, keys)

    def read(self, source: Source) -> Iterator[Records]:
        if not (path := source.path):
            raise NoRecordsError(f"{source.name}: looks like an MMseqs2 database, which must be given by its path")
        if (kind := type_of(path, path)) & 0xFFFF not in (*_FIELD_OF_TYPE, _PROFILES):
            raise InputError(f"{path}: this MMseqs2 database does not hold sequences or profiles")
        residues = Entries(path, path)
        headers = Entries(f"{path}_h", path, residues.index)
        if kind & 0xFFFF == _PROFILES:
            for places in residues.batches(8 * _BATCH_RESIDUES):
                yield Records(_headers(headers, places.keys), *profile_fields(path, residues, places))
            return
        states = Entries(f"{path}_ss", path, residues.index) if exists(f"{path}_ss") else None
        chains = ChainReader(path, residues.index) if states and exists(f"{path}_ca") else None
        # Padding marks nucleotides as amino acids, so the letters must tell.
        field = "aa" if states else "sequence" if kind & PADDED else _FIELD_OF_TYPE[kind & 0xFFFF]
        for places in residues.batches(_BATCH_RESIDUES):
            stored = _strings(residues, places)
            fields = {field: _letters(residues, stored)}
            # Foldseek lower-cases both strings where it masks, and padding changes only the states.
            if states or (self._keeps_case and not kind & PADDED):
                case_bits = ((stored.data >= _LOWER_A) & (stored.data <= _LOWER_Z)) * np.uint8(_LOWER_A - ord("A"))
                fields[field] = fields[field] | case_bits if self._keeps_case else fields[field]
            if states:
                strings = _strings(states, states.find(places.keys))
                if not np.array_equal(strings.offsets, stored.offsets):
                    raise InputError(f"{path}_ss: its strings are not as long as the sequences")
                fields["3di"] = _letters(states, strings) | case_bits
            records = Records(_headers(headers, places.keys), stored.offsets, fields)
            yield chains.completed(records, places.keys) if chains else records


def database_files(path: str) -> list[str]:
    # The data file tells nothing: it may be a link to the FASTA file of a larger set, or be split into DB.0, DB.1.
    if not os.path.exists(f"{path}.dbtype"):  # noqa: PTH110  (Path would double the time to list a folder.)
        return []
    parts = (path + members + part for members in ("", MEMBERS_SUFFIX) for part in _PARTS)
    files = (file for part in parts for file in (*data_files(part), *(part + end for end in _COMPANIONS)))
    return [file for file in files if Path(file).exists()]


def _strings(entries: Entries, places: Places) -> Texts:
    """Return the entries without their line ends, which a linked FASTA file may have from Windows."""
    strings = entries.read(places, (places.sizes - 2).clip(0))
    if entries.kind & PADDED or not len(strings.data):
        return strings
    starts, stops = strings.offsets[:-1], strings.offsets[1:]
    has_return = (stops > starts) & (strings.data[stops - 1] == _RETURN)
    return stretches(strings.data, starts, stops - has_return) if has_return.any() else strings


def _letters(entries: Entries, strings: Texts) -> Array:
    table = _LETTERS_OF_CODES if entries.kind & PADDED else LETTERS
    return np.frombuffer(strings.data.tobytes().translate(table), np.uint8)


def _headers(entries: Entries, keys: Array) -> Texts:
    places = entries.find(keys)
    texts = entries.read(places, (places.sizes - 2).clip(0)).raw()
    return Texts.of(" ".join(text.decode(errors="replace").strip().splitlines()) for text in texts)
