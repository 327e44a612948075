"""These readers take PDB, mmCIF, mmJSON and BinaryCIF files, and give a record for each protein chain."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from kinseek import InputError
from kinseek.plugin import Option, Reader, Records, Source, Texts, offsets_of
from kinseek_alphabets.readers.entry_reader import with_line_feeds
from kinseek_alphabets.structure import coordinates, plddt
from kinseek_alphabets.structure.columns import COLUMNS
from kinseek_alphabets.structure.plddt import Origin

if TYPE_CHECKING:
    from kinseek_alphabets.structure.atoms import Atoms, Chain, Part

_EXTENSIONS = re.compile(
    r"(\.(pdb\d*|ent|cif|mmcif|pdbx|brk|bcif|json|mmjson|fcz))?(\.(gz|bz2|xz|zst))?$", re.IGNORECASE
)
_PDB_RECORDS = rb"(?:ATOM {1,2}|HETATM)[ \dA-Z*]{5} [^\r\n]{42}|HEADER {4}|CRYST1 +\d|SEQRES +\d|REMARK +\d+ |TITLE {5}"


class Parsed(NamedTuple):
    chains: "list[Chain]"
    title: str
    origin: Origin


class StructureReader(Reader):
    priority = 5
    whole_files = True
    columns = COLUMNS
    options = (
        Option("all_models", bool, False, "Read every model of a structure file, and not only the first."),
        Option("join_models", bool, False, "Read all models of a file as one complex, as for an assembly in .pdb1."),
        Option("chain_name_mode", int, 0, "1 names the chain in every id, even if it is the only one.", choices=(0, 1)),
        Option("model_name_mode", int, 0, "1 names the model in every id.", choices=(0, 1)),
        Option(
            "mask_bfactor_threshold", float, 0.0, "Residues with a lower B-factor or pLDDT seed nothing.", minimum=0
        ),
    )
    is_text: ClassVar[bool] = True
    all_models: bool
    join_models: bool
    chain_name_mode: int
    model_name_mode: int
    mask_bfactor_threshold: float

    @abstractmethod
    def parse(self, content: bytes) -> Parsed:
        """Return the protein chains, and what the header tells."""

    def chains_of(self, atoms: "Atoms", parts: "list[Part]") -> "list[Chain]":
        from kinseek_alphabets.structure.chains import protein_chains

        # The second model tells whether the file is an assembly.
        return protein_chains(atoms, parts, None if self.all_models or self.join_models else 2)

    def chains_of_pdb(self, text: bytes) -> "list[Chain]":
        from kinseek_alphabets.structure.atoms import from_pdb, pdb_lines
        from kinseek_alphabets.structure.plain_pdb import plain_chains

        return plain_chains(lines := pdb_lines(text)) or self.chains_of(*from_pdb(lines))

    def read(self, source: Source) -> Iterator[Records]:
        yield self.records_of(source, source.name, source.read())

    def _of_wanted_models(self, chains: "list[Chain]", source: Source) -> "list[Chain]":
        """Choose among the chains of several models, and warn if the choice does not suit the file."""
        from kinseek_alphabets.structure import models

        are_copies = models.lie_apart(chains)
        if self.join_models:
            if not are_copies:
                source.warn("overlapping_models", "whose joined models overlap, and so are no complex")
            return models.joined(chains)
        if are_copies:
            advice = "--join-models 1 reads them as one complex"
            source.warn("unjoined_models", f"whose models are copies at different places; {advice}")
        return chains if self.all_models else [chain for chain in chains if chain.model == chains[0].model]

    def records_of(self, source: Source, path: str, content: bytes) -> Records:
        """Return the chains of one file of the source, to be given to `finish`."""
        try:
            chains, title, origin = self.parse(_plain_text(content) if self.is_text else content)
        except (RuntimeError, ValueError, IndexError) as error:
            cause = re.sub(r"^(?:data|string):(\d+)\S*", r"line \1:", " ".join(str(error).split()))
            raise InputError(f"{path}: is not valid {self.name}: {cause[:200]}") from error
        if not chains:
            raise InputError(f"{path}: has no protein chain")
        if chains[0].model != chains[-1].model:
            chains = self._of_wanted_models(chains, source)

        file = path.rpartition("/")[2]
        stem, chain_counts = _EXTENSIONS.sub("", file) or file, Counter(chain.model for chain in chains)
        headers = []
        for chain in chains:
            model = f"_MODEL_{chain.model}" if len(chain_counts) > 1 or self.model_name_mode else ""
            suffix = (
                f"_{chain.name or 'A'}" if self.chain_name_mode else f"_{chain.name}" * (chain_counts[chain.model] > 1)
            )
            headers.append(f"{'_'.join((stem + model + suffix).split())} {title}".strip())
        _, _, residues, atoms, numbering, bfactors = zip(*chains, strict=True)
        columns = {"aa": residues, "atoms": atoms, "numbering": numbering, "bfactors": bfactors}
        fields = {name: np.concatenate(parts) for name, parts in columns.items()}
        fields[plddt.FIELD] = plddt.from_bfactors(chains, fields["bfactors"], origin)
        labels = {
            "file": [file] * len(chains),
            "model": [str(c.model) for c in chains],
            "chain": [c.name for c in chains],
        }
        return Records(
            Texts.of(headers),
            offsets_of(list(map(len, residues))),
            fields,
            labels={name: Texts.of(texts) for name, texts in labels.items()},
        )

    def finish(self, records: Records) -> Records:
        from kinseek_alphabets.structure import backbone, states

        residues, atoms, numbering, bfactors, confidence = records.fields.values()
        trace, frames = coordinates.pack(atoms[:, backbone.CA], records.offsets)
        letters = states.states(backbone.complete(atoms.astype(np.float32), residues, records.offsets), records.offsets)
        if self.mask_bfactor_threshold:
            letters[bfactors < np.float32(self.mask_bfactor_threshold)] |= ord("a") - ord("A")
        fields = {
            "aa": residues,
            "3di": letters,
            coordinates.FIELD: trace,
            "numbering": numbering,
            plddt.FIELD: confidence,
        }
        return replace(records, fields=fields, numbers={coordinates.FRAME: frames})


def _plain_text(text: bytes) -> bytes:
    text = with_line_feeds(text)
    if not text.isascii():  # One byte for each character keeps the columns in place.
        text = text.decode(errors="replace").replace("\u00a0", " ").encode("ascii", "replace")
    return text


class PdbReader(StructureReader):
    """Structures in PDB format, with or without a file extension."""

    name = "pdb"

    def recognizes(self, head: bytes) -> bool:
        return bool(re.search(rb"(?:^|[\r\n])(?:%b)" % _PDB_RECORDS, head)) and b"\0" not in head[:1024]

    def parse(self, content: bytes) -> Parsed:
        from kinseek_alphabets.structure.atoms import pdb_methods, pdb_title

        title = pdb_title(content)
        return Parsed(self.chains_of_pdb(content), title, Origin.of(pdb_methods(content), title))


class _CifReader(StructureReader):
    priority = 6

    def _parse_document(self, document: Any) -> Parsed:
        import gemmi

        from kinseek_alphabets.structure.atoms import from_gemmi

        block = next((block for block in document if block.find_values("_atom_site.Cartn_x")), None)
        if block is None:
            raise ValueError("it has no atom coordinates")
        _fill_optional_columns(block)
        structure = gemmi.make_structure_from_block(block)
        structure.merge_chain_parts()
        title = " ".join(dict(structure.info).get("_struct.title", "").split())
        methods, metrics = (" ".join(block.find_values(tag)) for tag in ("_exptl.method", "_ma_qa_metric.type"))
        return Parsed(self.chains_of(*from_gemmi(structure)), title, Origin.of(methods, title, metrics))


class MmcifReader(_CifReader):
    """Structures in PDBx/mmCIF format."""

    name = "mmcif"

    def recognizes(self, head: bytes) -> bool:
        return bool(re.match(rb"(?:\s*+#[^\r\n]*+)*+\s*+data_", head, re.IGNORECASE))

    def parse(self, content: bytes) -> Parsed:
        import gemmi

        return self._parse_document(gemmi.cif.read_string(content))


class MmjsonReader(_CifReader):
    """Structures in PDBj's mmJSON format."""

    name = "mmjson"

    def recognizes(self, head: bytes) -> bool:
        return bool(re.match(rb'\s*+\{\s*+"data_', head))

    def parse(self, content: bytes) -> Parsed:
        import gemmi

        return self._parse_document(gemmi.cif.read_mmjson_string(content.decode()))


class BinaryCifReader(_CifReader):
    """Structures in BinaryCIF format."""

    name = "bcif"
    is_text = False

    def recognizes(self, head: bytes) -> bool:
        return bool(re.match(rb"[\x81-\x8f](\xa7encoder|\xa7version|\xaadataBlocks)", head))

    def parse(self, content: bytes) -> Parsed:
        from kinseek_alphabets.readers import binary_cif

        return self._parse_document(binary_cif.to_document(content))


def _fill_optional_columns(block: Any) -> None:
    """Add the columns that structure predictors leave out, and without which gemmi reads no atoms."""
    loop = block.find_values("_atom_site.Cartn_x").get_loop()
    if loop is None:
        return
    for name, default in (("id", "1"), ("type_symbol", "X"), ("label_alt_id", "."), ("label_asym_id", "A")):
        if not block.find_values(f"_atom_site.{name}"):
            loop.add_columns([f"_atom_site.{name}"], default)
