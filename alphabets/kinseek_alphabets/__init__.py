"""This package has the built-in alphabets, their readers, the profile models, TM-align and HMMER's scores."""

from kinseek.plugin import Aligner, Alphabet, Output, Preset, ProfileModel, Reader, Rescorer, hookimpl
from kinseek_alphabets.esm import EsmModel, EsmPreset
from kinseek_alphabets.hmmer.rescorer import HmmerRescorer
from kinseek_alphabets.nucleotide import NUCLEOTIDES, DnaAlphabet
from kinseek_alphabets.protein import AMINO_ACIDS, ProteinAlphabet
from kinseek_alphabets.protein.context_model import ContextModel
from kinseek_alphabets.readers.blast import BlastReader
from kinseek_alphabets.readers.diamond import DiamondReader
from kinseek_alphabets.readers.fastx import FastaReader, FastqReader
from kinseek_alphabets.readers.flat_files import EmblReader, GenbankReader
from kinseek_alphabets.readers.foldcomp import FoldcompReader
from kinseek_alphabets.readers.gff import GffReader
from kinseek_alphabets.readers.hmmer import HmmerReader, PressedReader
from kinseek_alphabets.readers.mmseqs import MmseqsReader
from kinseek_alphabets.readers.mmseqs.colabfold import ColabfoldReader
from kinseek_alphabets.readers.pir import PirReader
from kinseek_alphabets.readers.prodigal import ProdigalReader
from kinseek_alphabets.readers.sam import BamReader, SamReader
from kinseek_alphabets.readers.structures import BinaryCifReader, MmcifReader, MmjsonReader, PdbReader
from kinseek_alphabets.readers.tables import CsvReader
from kinseek_alphabets.structure import THREE_DI, StructureAlphabet, ThreeDiAlphabet, ThreeDiWithResiduesAlphabet
from kinseek_alphabets.structure.coordinates import alpha_carbons
from kinseek_alphabets.structure.superposed import SuperposedOutput
from kinseek_alphabets.structure.tm_aligner import TmAligner

__all__ = ["AMINO_ACIDS", "NUCLEOTIDES", "THREE_DI", "StructureAlphabet", "alpha_carbons"]


@hookimpl
def register_alphabets() -> list[type[Alphabet]]:
    return [ProteinAlphabet, DnaAlphabet, ThreeDiAlphabet, ThreeDiWithResiduesAlphabet]


@hookimpl
def register_readers() -> list[type[Reader]]:
    structures = PdbReader, MmcifReader, MmjsonReader, BinaryCifReader, FoldcompReader
    others = GenbankReader, EmblReader, GffReader, ProdigalReader, SamReader, BamReader, CsvReader
    of_programs = MmseqsReader, ColabfoldReader, HmmerReader, PressedReader, DiamondReader, BlastReader
    return [FastaReader, FastqReader, PirReader, *others, *structures, *of_programs]


@hookimpl
def register_profile_models() -> list[type[ProfileModel]]:
    return [ContextModel, EsmModel]


@hookimpl
def register_presets() -> list[type[Preset]]:
    return [EsmPreset]


@hookimpl
def register_aligners() -> list[type[Aligner]]:
    return [TmAligner]


@hookimpl
def register_rescorers() -> list[type[Rescorer]]:
    return [HmmerRescorer]


@hookimpl
def register_outputs() -> list[type[Output]]:
    return [SuperposedOutput]
