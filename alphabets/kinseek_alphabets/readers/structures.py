"""These readers take PDB and mmCIF files, and give a record for each protein chain."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from kinseek import InputError
from kinseek.plugin import Option, Reader, Records, Source, Texts, offsets_of
from kinseek_alphabets.structure import backbone, coordinates, states
from kinseek_alphabets.structure.atoms import Atoms, Part, from_gemmi, from_pdb, pdb_title
from kinseek_alphabets.structure.columns import COLUMNS

_EXTENSIONS = re.compile(r"(\.(pdb\d*|ent|cif|mmcif|pdbx|brk))?(\.(gz|bz2|xz|zst))?$", re.IGNORECASE)
_PDB_RECORDS = rb"(?:ATOM {1,2}|HETATM)[ \dA-Z*]{5} [^\r\n]{42}|HEADER {4}|CRYST1 +\d|SEQRES +\d|REMARK +\d+ |TITLE {5}"


class _StructureReader(Reader):
    priority = 5
    whole_files = True
    columns = COLUMNS
    options = (Option("all_models", bool, False, "Read every model of a structure file, and not only the first."),)
    all_models: bool

    @abstractmethod
    def _parse(self, text: bytes) -> tuple[Atoms, list[Part], str]:
        """Return the backbone atoms, their parts, and the title."""

    def read(self, source: Source) -> Iterator[Records]:
        from kinseek_alphabets.structure.chains import protein_chains

        text = source.read()
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not text.isascii():  # One byte for each character keeps the columns in place.
            text = text.decode(errors="replace").replace("\u00a0", " ").encode("ascii", "replace")
        try:
            backbone_atoms, parts, title = self._parse(text)
            chains = protein_chains(backbone_atoms, parts, self.all_models)
        except (RuntimeError, ValueError, IndexError) as error:
            cause = re.sub(r"^(?:data|string):(\d+)\S*", r"line \1:", " ".join(str(error).split()))
            raise InputError(f"{source.name}: is not valid {self.name}: {cause[:200]}") from error
        if not chains:
            raise InputError(f"{source.name}: has no protein chain")

        file = source.name.rpartition("/")[2]
        stem, chain_counts = _EXTENSIONS.sub("", file) or file, Counter(chain.model for chain in chains)
        headers = []
        for chain in chains:
            model = f"_MODEL_{chain.model}" if len(chain_counts) > 1 else ""
            name = stem + model + (f"_{chain.name}" if chain_counts[chain.model] > 1 else "")
            headers.append(f"{'_'.join(name.split())} {title}".strip())
        _, _, residues, atoms, numbering = zip(*chains, strict=True)
        fields = {"aa": residues, "atoms": atoms, "numbering": numbering}
        labels = {
            "file": [file] * len(chains),
            "model": [str(c.model) for c in chains],
            "chain": [c.name for c in chains],
        }
        yield Records(
            Texts.of(headers),
            offsets_of(list(map(len, residues))),
            {name: np.concatenate(parts) for name, parts in fields.items()},
            labels={name: Texts.of(texts) for name, texts in labels.items()},
        )

    def finish(self, records: Records) -> Records:
        residues, atoms, numbering = records.fields.values()
        trace, frames = coordinates.pack(atoms[:, backbone.CA], records.offsets)
        letters = states.states(backbone.complete(atoms.astype(np.float32), residues, records.offsets), records.offsets)
        fields = {"aa": residues, "3di": letters, coordinates.FIELD: trace, "numbering": numbering}
        return replace(records, fields=fields, numbers={coordinates.FRAME: frames})


class PdbReader(_StructureReader):
    """Structures in PDB format, with or without a file extension."""

    name = "pdb"

    def recognizes(self, head: bytes) -> bool:
        return bool(re.search(rb"(?:^|[\r\n])(?:%b)" % _PDB_RECORDS, head)) and b"\0" not in head[:1024]

    def _parse(self, text: bytes) -> tuple[Atoms, list[Part], str]:
        return *from_pdb(text), pdb_title(text)


class MmcifReader(_StructureReader):
    """Structures in PDBx/mmCIF format."""

    name = "mmcif"
    priority = 6

    def recognizes(self, head: bytes) -> bool:
        return bool(re.match(rb"(?:\s*+#[^\r\n]*+)*+\s*+data_", head, re.IGNORECASE))

    def _parse(self, text: bytes) -> tuple[Atoms, list[Part], str]:
        import gemmi

        document = gemmi.cif.read_string(text)
        block = next((block for block in document if block.find_values("_atom_site.Cartn_x")), None)
        if block is None:
            raise ValueError("it has no atom coordinates")
        _fill_optional_columns(block)
        structure = gemmi.make_structure_from_block(block)
        structure.merge_chain_parts()
        return *from_gemmi(structure), " ".join(dict(structure.info).get("_struct.title", "").split())


def _fill_optional_columns(block: Any) -> None:
    """Add the columns that structure predictors leave out, and without which gemmi reads no atoms."""
    loop = block.find_values("_atom_site.Cartn_x").get_loop()
    if loop is None:
        return
    for name, default in (("id", "1"), ("type_symbol", "X"), ("label_alt_id", "."), ("label_asym_id", "A")):
        if not block.find_values(f"_atom_site.{name}"):
            loop.add_columns([f"_atom_site.{name}"], default)
