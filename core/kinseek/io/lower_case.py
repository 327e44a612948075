"""With `mask_lower_case`, a label carries the case of the letters from the reader to the masks."""

from dataclasses import replace

import numpy as np

from kinseek.plugin import Records, Texts
from kinseek.plugin.fields import UNDECIDED

LOWER_CASE = "lower case"
"""This label has a byte for each residue: the bit that tells the cases apart."""
_CASE_BIT = np.uint8(ord("a") ^ ord("A"))
_RESIDUE_FIELDS = (UNDECIDED, "nt", "aa")


def with_case_apart(records: Records) -> Records:
    """Return the records with their residues in upper case, and with the label."""
    if LOWER_CASE in records.labels:
        return records
    fields, bits = dict(records.fields), np.zeros(records.residue_count, np.uint8)
    if name := next((name for name in _RESIDUE_FIELDS if name in fields), None):
        bits = ((fields[name] >= ord("a")) & (fields[name] <= ord("z"))) * _CASE_BIT
        fields[name] = fields[name] ^ bits
    return replace(records, fields=fields, labels={**records.labels, LOWER_CASE: Texts(bits, records.offsets)})


def with_case_restored(records: Records) -> Records:
    """Undo `with_case_apart`."""
    labels, fields = dict(records.labels), dict(records.fields)
    if (bits := labels.pop(LOWER_CASE, None)) and (name := next((n for n in _RESIDUE_FIELDS if n in fields), None)):
        fields[name] = fields[name] | bits.data
    return replace(records, fields=fields, labels=labels)
