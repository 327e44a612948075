"""A `Query` is a protein or a complex that gets an alignment."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kinseek.api.inputs import SearchInput, open_input
from kinseek.base.errors import InputError
from kinseek.base.output_files import FileNames
from kinseek.base.report import Report, count_phrase
from kinseek.config.settings import SearchSettings
from kinseek.io.ids import ids_of
from kinseek.io.inputs import Input, make_file_reader
from kinseek.plugin import Workers
from kinseek.plugin.fields import describe_fields
from kinseek.store.encoded_records import BATCH_RESIDUES
from kinseek.workflows.msa.chains import LONGEST_CHAIN
from kinseek.workflows.msa.molecules import PROTEIN, Entity, Molecule, entities_of
from kinseek.workflows.msa.notations import ComplexReader, described_in


class Query(NamedTuple):
    name: str
    stem: str
    """Its files have this name."""
    chains: list[bytes]
    """These are its proteins, in order, with every copy."""
    entities: list[Entity]
    is_complex: bool
    """This is true also for one protein in a file of Boltz or Chai."""

    @property
    def digest(self) -> bytes:
        return hashlib.sha256(repr(self).encode()).digest()


def read_queries(
    given: SearchInput, settings: SearchSettings, report: Report, workers: Workers
) -> tuple[list[Query], list[str]]:
    """Return the queries, and the paths that they came from."""
    if settings.reader is None:
        usual = make_file_reader("query", settings, report, workers, signs=":")
        settings = replace(settings, reader=ComplexReader(usual.readers))
    source = open_input(given, "query", settings, report, workers, signs=":")
    queries = list(_queries_in(source, settings.ids))
    _warn_of_other_molecules(queries, report)
    return queries, source.paths


def _queries_in(source: Input, id_style: str) -> Iterator[Query]:
    if "aa" not in source.fields:
        hint = "; if they are proteins, set --query-type protein" * ("nt" in source.fields)
        raise InputError(f"{source.name}: was read as {describe_fields(source.fields)}, but must be proteins{hint}")
    stems = FileNames()
    for records in source.batches(BATCH_RESIDUES):
        names = ids_of(records.headers, np.arange(len(records)), id_style)
        for index, letters in enumerate(records.letters("aa").raw()):
            chains = [chain.replace(b"*", b"X") for part in letters.split(b":") if (chain := part.rstrip(b"*"))]
            described, ids = described_in(records.headers[index])
            molecules = described or [Molecule(PROTEIN, "")] * len(chains)
            proteins = [place for place, molecule in enumerate(molecules) if molecule.kind == PROTEIN]
            if not chains or len(chains) != len(proteins):
                raise InputError(f"{source.name}, record {names[index]}: {'a chain ' * bool(chains)}has no residues")
            if max(map(len, chains)) > LONGEST_CHAIN:
                cause = f"a chain is over the limit of {LONGEST_CHAIN:,} residues"
                raise InputError(f"{source.name}, record {names[index]}: {cause}")
            for place, chain in zip(proteins, chains, strict=True):
                molecules[place] = molecules[place]._replace(text=chain.decode())
            is_complex = bool(described) or len(chains) > 1
            yield Query(names[index], stems.stem_for(names[index]), chains, entities_of(molecules, ids), is_complex)


def _warn_of_other_molecules(queries: Sequence[Query], report: Report) -> None:
    entities = [(query.name, entity) for query in queries for entity in query.entities]
    if others := [name for name, (molecule, ids) in entities if molecule.kind != PROTEIN for _ in ids]:
        counted = count_phrase(len(others), "ligand or nucleic acid", "ligands or nucleic acids")
        report.warn("other_molecules", len(others), f"no alignment is made for {counted} (first in {others[0]})")
    unknown = [
        f"{code} in {name}"
        for name, (molecule, _) in entities
        for position, code in molecule.modifications
        if molecule.kind == PROTEIN and molecule.text[position - 1 : position] == "X"
    ]
    if unknown:
        counted = count_phrase(len(unknown), "modified residue")
        advice = "AlphaFold 3 needs the parent's letter in an alignment's first row, if it knows one"
        report.warn("unknown_residues", len(unknown), f"X stands for {counted} (first: {unknown[0]}); {advice}")
