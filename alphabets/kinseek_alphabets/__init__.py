"""This package has the built-in alphabets, the readers of their files, and the context model."""

from kinseek.plugin import Alphabet, Output, ProfileModel, Reader, hookimpl
from kinseek_alphabets.nucleotide import NUCLEOTIDES, DnaAlphabet
from kinseek_alphabets.protein import AMINO_ACIDS, ProteinAlphabet
from kinseek_alphabets.protein.context_model import ContextModel
from kinseek_alphabets.readers.fastx import FastaReader, FastqReader
from kinseek_alphabets.readers.hmmer import HmmerReader
from kinseek_alphabets.readers.mmseqs import MmseqsReader
from kinseek_alphabets.readers.pir import PirReader
from kinseek_alphabets.readers.structures import MmcifReader, PdbReader
from kinseek_alphabets.structure import THREE_DI, StructureAlphabet, ThreeDiAlphabet, ThreeDiWithResiduesAlphabet
from kinseek_alphabets.structure.coordinates import alpha_carbons
from kinseek_alphabets.structure.superposed import SuperposedOutput

__all__ = ["AMINO_ACIDS", "NUCLEOTIDES", "THREE_DI", "StructureAlphabet", "alpha_carbons"]


@hookimpl
def register_alphabets() -> list[type[Alphabet]]:
    return [ProteinAlphabet, DnaAlphabet, ThreeDiAlphabet, ThreeDiWithResiduesAlphabet]


@hookimpl
def register_readers() -> list[type[Reader]]:
    return [FastaReader, FastqReader, PirReader, PdbReader, MmcifReader, MmseqsReader, HmmerReader]


@hookimpl
def register_profile_models() -> list[type[ProfileModel]]:
    return [ContextModel]


@hookimpl
def register_outputs() -> list[type[Output]]:
    return [SuperposedOutput]
