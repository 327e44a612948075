"""Gene callers end a protein with *. It is no residue, but HMMER and DIAMOND count it, so it can be kept."""

import copy

import numpy as np

from kinseek.plugin import Option, Reader, Texts
from kinseek_alphabets.readers.mmseqs.tables import stretches

FINAL_STOPS = Option("final_stops", bool, False, "Keep a * at the end of a protein, as a residue.")
_STOP = ord("*")


class StopDroppingReader(Reader):
    """A subclass that lists `FINAL_STOPS` among its options lets the user set it."""

    final_stops = False

    def with_final_stops(self) -> Reader:
        reader = copy.copy(self)
        reader.final_stops = True
        return reader


def without_final_stops(proteins: Texts) -> Texts:
    starts, stops = proteins.offsets[:-1], proteins.offsets[1:].copy()
    ending = np.flatnonzero(stops > starts)
    while len(ending := ending[proteins.data[stops[ending] - 1] == _STOP]):
        stops[ending] -= 1
        ending = ending[stops[ending] > starts[ending]]
    return proteins if (stops == proteins.offsets[1:]).all() else stretches(proteins.data, starts, stops)
