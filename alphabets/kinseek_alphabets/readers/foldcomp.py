"""This reader takes Foldcomp's compressed structures (Kim et al. 2023): single files, and databases of them."""

import contextlib
import struct
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.mmseqs import layout
from kinseek.plugin import Records, Source
from kinseek_alphabets.readers.mmseqs.entries import Entries
from kinseek_alphabets.readers.mmseqs.tables import KeyedTable
from kinseek_alphabets.readers.structures import Parsed, StructureReader
from kinseek_alphabets.structure.plddt import Origin

_MAGIC = b"FCMP"
_HEADER = struct.Struct("<4xH6xB3xI4xI48x")
"""This has the counts of the residues, of the anchors, of the side chains' torsions, and of the title's bytes."""
_TORSIONS = np.full(32, 1 << 32)
"""By its type, a residue has a torsion for every atom but N, CA and C. Of the types from 20 on, only UNK is used."""
_TORSIONS[:20], _TORSIONS[23] = (2, 8, 5, 5, 3, 6, 6, 1, 7, 5, 5, 6, 5, 8, 4, 3, 4, 11, 9, 4), 0
_BATCH_BYTES = 1 << 19


class FoldcompReader(StructureReader):
    """Structures that Foldcomp has compressed, as .fcz files or as its database; needs the extra foldcomp."""

    name = "foldcomp"
    is_text = False

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(_MAGIC)

    def files_of(self, path: str) -> Sequence[str]:
        if files := layout.all_files(path):
            with contextlib.suppress(OSError), Path(layout.data_files(path)[0]).open("rb") as file:
                return files if self.recognizes(file.read(len(_MAGIC))) else ()
        return ()

    def read(self, source: Source) -> Iterator[Records]:
        if find_spec("foldcomp") is None:
            raise InputError(f"{source.name}: is in Foldcomp's format; install kinseek with the extra foldcomp")
        if not (source.path and self.files_of(source.path)):
            yield from super().read(source)
            return
        entries, lookup = Entries(source.path, source.path), KeyedTable(f"{source.path}.lookup", source.path)
        for places in entries.batches(_BATCH_BYTES):
            names = lookup.texts(lookup.find(places.keys), 1)
            lookup.release()
            # Only some writers end an entry with a NUL, so the whole of it is read.
            contents = entries.read(places._replace(sizes=places.sizes + 1), places.sizes).raw()
            named = zip(names, places.keys.tolist(), contents, strict=True)
            files = ((f"{source.path}/{name or key}", text) for name, key, text in named)
            yield Records.join([self.records_of(source, *file) for file in files])

    def parse(self, content: bytes) -> Parsed:
        import foldcomp

        _check_layout(content)
        try:
            title, text = foldcomp.decompress(content)
        except foldcomp.error as error:
            raise ValueError(error) from error
        title = " ".join(title.split())
        return Parsed(self.chains_of_pdb(text.encode()), title, Origin.of("", title))


def _check_layout(content: bytes) -> None:
    """Raise `ValueError` if the parts of a file do not fit together. The library trusts them, and would crash."""
    residues, anchors, torsions, title_size = _HEADER.unpack(content[: _HEADER.size].ljust(_HEADER.size, b"\0"))
    first_residue = _HEADER.size + 40 * anchors + title_size + 13
    if len(content) < first_residue + 9 * residues + torsions + 8:
        raise ValueError("it is truncated, or its header is damaged")
    positions = np.frombuffer(content, "<i4", anchors, _HEADER.size)
    if anchors < 2 or positions[0] or positions[-1] != residues - 1 or (np.diff(positions.astype(int)) < 0).any():
        raise ValueError("its anchors are damaged")
    types = np.frombuffer(content, np.uint8, 8 * residues, first_residue)[::8] >> 3
    if _TORSIONS[types].sum() > torsions:
        raise ValueError("its residues are damaged")
