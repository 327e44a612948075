"""DIAMOND's commands fix the type of their input. Input of the other type would give no hits, and so is refused."""

from kinseek.base.errors import InputError
from kinseek.plugin import Records

SAMPLED_RECORDS = 10
_BASES, _ONLY_IN_PROTEINS = b"ACGTN", b"EFILPQ"


def _sample(records: Records) -> bytes:
    return records.slice(0, min(len(records), SAMPLED_RECORDS)).letters().data.tobytes().upper()


def refuse_dna(name: str, records: Records) -> None:
    if not _sample(records).translate(None, _BASES):
        raise InputError(f"{name}: has only the letters of DNA, but must be proteins; --ignore-warnings takes it")


def refuse_proteins(name: str, records: Records) -> None:
    letters = _sample(records)
    if len(letters.translate(None, _ONLY_IN_PROTEINS)) < 0.9 * len(letters):
        raise InputError(f"{name}: has the letters of proteins, but blastx needs DNA; use blastp")
