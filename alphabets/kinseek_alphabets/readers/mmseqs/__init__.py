"""This reader takes the databases of MMseqs2 and Foldseek, given by the path of their data file."""

import copy
import logging
import re
from collections.abc import Iterator, Sequence

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.mmseqs import layout
from kinseek.plugin import Annotations, NoRecordsError, Reader, Records, Source, Texts
from kinseek_alphabets.readers.mmseqs.entries import LETTERS, Entries, Places, type_of
from kinseek_alphabets.readers.mmseqs.profiles import profile_fields
from kinseek_alphabets.readers.mmseqs.tables import stretches

_FIELD_OF_TYPE = {layout.PROTEINS: "aa", layout.NUCLEOTIDES: "nt"}
_BATCH_RESIDUES = 1 << 19
_LONGEST_EMPTY_ENTRY = len(b"\r\n\0")
"""`_strings` takes nothing else from an entry."""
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
        return layout.all_files(path)

    def with_members(self, path: str) -> str:
        return layout.with_members(path)

    def annotations(self, path: str) -> Annotations:
        from kinseek_alphabets.readers.mmseqs.annotations import read_annotations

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
                is_profile = entries.kind & layout.KIND_BITS == layout.PROFILES
                offsets = profile_fields(path, entries, some)[0] if is_profile else _strings(entries, some).offsets
                filled[short] = np.diff(offsets) > 0
            keys.append(places.keys)
            is_filled.append(filled)
        return np.concatenate(keys), np.concatenate(is_filled)

    def taxids(self, mapping: str, keys: Array) -> Array:
        """Return the taxid that the file DB_mapping has for each of the sorted keys, or 0."""
        from kinseek_alphabets.readers.mmseqs.taxa import read_taxids

        return read_taxids(mapping, keys)

    def read(self, source: Source) -> Iterator[Records]:
        from kinseek_alphabets.readers.mmseqs.chains import ChainReader

        if not (path := source.path):
            raise NoRecordsError(f"{source.name}: looks like an MMseqs2 database, which must be given by its path")
        if (kind := type_of(path, path)) & layout.KIND_BITS not in layout.SEQUENCE_KINDS:
            raise InputError(f"{path}: this MMseqs2 database does not hold sequences or profiles")
        residues = Entries(path, path)
        headers = Entries(f"{path}_h", path, residues.index)
        if kind & layout.KIND_BITS == layout.PROFILES:
            for places in residues.batches(8 * _BATCH_RESIDUES):
                yield Records(_headers(headers, places.keys), *profile_fields(path, residues, places))
            return
        states = Entries(f"{path}_ss", path, residues.index) if layout.has_states(path) else None
        chains = ChainReader(path, residues.index) if states and layout.has_index(f"{path}_ca") else None
        # Padding marks nucleotides as amino acids, so the letters must tell.
        field = "aa" if states else "sequence" if kind & layout.PADDED else _FIELD_OF_TYPE[kind & layout.KIND_BITS]
        for places in residues.batches(_BATCH_RESIDUES):
            stored = _strings(residues, places)
            fields = {field: _letters(residues, stored)}
            # Foldseek lower-cases both strings where it masks, and padding changes only the states.
            if states or (self._keeps_case and not kind & layout.PADDED):
                case_bits = ((stored.data >= _LOWER_A) & (stored.data <= _LOWER_Z)) * np.uint8(_LOWER_A - ord("A"))
                fields[field] = fields[field] | case_bits if self._keeps_case else fields[field]
            if states:
                strings = _strings(states, states.find(places.keys))
                if not np.array_equal(strings.offsets, stored.offsets):
                    raise InputError(f"{path}_ss: its strings are not as long as the sequences")
                fields["3di"] = _letters(states, strings) | case_bits
            records = Records(_headers(headers, places.keys), stored.offsets, fields)
            yield chains.completed(records, places.keys) if chains else records


def _strings(entries: Entries, places: Places) -> Texts:
    """Return the entries without their line ends, which a linked FASTA file may have from Windows."""
    strings = entries.read(places, (places.sizes - 2).clip(0))
    if entries.kind & layout.PADDED or not len(strings.data):
        return strings
    starts, stops = strings.offsets[:-1], strings.offsets[1:]
    has_return = (stops > starts) & (strings.data[stops - 1] == _RETURN)
    return stretches(strings.data, starts, stops - has_return) if has_return.any() else strings


def _letters(entries: Entries, strings: Texts) -> Array:
    table = layout.LETTERS_OF_CODES if entries.kind & layout.PADDED else LETTERS
    return np.frombuffer(strings.data.tobytes().translate(table), np.uint8)


def _headers(entries: Entries, keys: Array) -> Texts:
    places = entries.find(keys)
    texts = entries.read(places, (places.sizes - 2).clip(0)).raw()
    return Texts.of(" ".join(text.decode(errors="replace").strip().splitlines()) for text in texts)
