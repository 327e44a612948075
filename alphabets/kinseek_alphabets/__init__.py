"""The built-in alphabets and the readers of their files."""

from kinseek.plugin import Alphabet, Reader, hookimpl
from kinseek_alphabets.protein import ProteinAlphabet
from kinseek_alphabets.readers.fastx import FastaReader, FastqReader


@hookimpl
def register_alphabets() -> list[type[Alphabet]]:
    return [ProteinAlphabet]


@hookimpl
def register_readers() -> list[type[Reader]]:
    return [FastaReader, FastqReader]
