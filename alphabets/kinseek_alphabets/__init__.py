"""The built-in alphabets and the readers of their files."""

from kinseek.plugin import Alphabet, Output, Reader, hookimpl
from kinseek_alphabets.nucleotide import DnaAlphabet
from kinseek_alphabets.protein import ProteinAlphabet
from kinseek_alphabets.readers.fastx import FastaReader, FastqReader
from kinseek_alphabets.readers.structures import MmcifReader, PdbReader
from kinseek_alphabets.structure import ThreeDiAlphabet, ThreeDiWithResiduesAlphabet
from kinseek_alphabets.structure.superposed import SuperposedOutput


@hookimpl
def register_alphabets() -> list[type[Alphabet]]:
    return [ProteinAlphabet, DnaAlphabet, ThreeDiAlphabet, ThreeDiWithResiduesAlphabet]


@hookimpl
def register_readers() -> list[type[Reader]]:
    return [FastaReader, FastqReader, PdbReader, MmcifReader]


@hookimpl
def register_outputs() -> list[type[Output]]:
    return [SuperposedOutput]
