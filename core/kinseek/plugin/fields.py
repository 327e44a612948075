"""These are the names of the fields of `Records` that the core knows, and the words that messages use for them."""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from kinseek.plugin.records import Records
from kinseek.plugin.tracks import Track

UNDECIDED = "sequence"
"""A reader puts letters in this field if its format does not say whether they are amino acids or nucleotides."""
COORDINATES = "ca"
NUMBERING = "numbering"
"""This has the author's number of each residue of a structure, times 256, plus the insertion code's byte."""
PLDDT = "plddt"
"""This has a predicted structure's confidence in each residue, as uint8 from 1 to 100. It is 0 where none is known.

Records that have `NUMBERING` always have it: the core adds zeros where a reader or a database gives none.
"""
INPUT_INDEX = "input index"
"""This is among the `numbers` of queries: each record's place in its whole input, counted from 0."""
FIELD_OF_TYPE = {"protein": "aa", "dna": "nt", "structure": COORDINATES}
"""This maps the values of --query-type and --target-type to fields."""
_SCORE_PREFIX = "scores."
SCORE_UNIT = math.log(2) / 8
"""A profile's field of scores holds bytes, in eighths of a bit. This is that unit in nats."""
GAP_FIELD, GAP_UNIT = "hmm.gaps", 1 / 65535
"""A profile is an HMM if it also has this field, with four gap probabilities as uint16 in this unit."""


def lacks_plddt(fields: Collection[str]) -> bool:
    """Return whether records with these fields are structures that have yet to get the field `PLDDT`."""
    return NUMBERING in fields and PLDDT not in fields


def with_plddt(records: Records) -> Records:
    """Return the records, with a pLDDT of 0 if they are structures without one."""
    if not lacks_plddt(records.fields):
        return records
    return replace(records, fields={**records.fields, PLDDT: np.zeros(records.residue_count, np.uint8)})


def score_field(track: Track) -> str:
    """Return the name of the field that holds a profile's scores for this track."""
    return _SCORE_PREFIX + track.name


def score_fields_among(fields: Iterable[str]) -> set[str]:
    """Return those of the fields that hold the scores of profiles."""
    return {field for field in fields if field.startswith(_SCORE_PREFIX)}


def holds_profiles(fields: Collection[str], tracks: Iterable[Track]) -> bool:
    """Return whether records with these fields have position-specific scores for all of the tracks."""
    return all(score_field(track) in fields for track in tracks)


def holds_hmms(fields: Collection[str]) -> bool:
    """Return whether records with these fields are profiles with gap probabilities."""
    return GAP_FIELD in fields


def holds_predictions(fields: Collection[str]) -> bool:
    """Return whether records with these fields are HMMs of several tracks, which only a profile model makes."""
    return holds_hmms(fields) and len(score_fields_among(fields)) > 1


def describe_fields(fields: Collection[str]) -> str:
    """Name the type of records with these fields for a message, as in "DNA" or "3di + protein profile"."""
    names = {"aa": "protein", "nt": "DNA", COORDINATES: "structure"}
    fields = [COORDINATES] if COORDINATES in fields else fields
    plain = [field for field in fields if not field.startswith(_SCORE_PREFIX) and field != GAP_FIELD]
    kind = " HMM" if holds_hmms(fields) else " profile" * (len(plain) < len(fields))
    return " + ".join(names.get(field, field) for field in plain) + kind
