"""A table of thresholds gives each profile the bits that its members need, as KOfam's ko_list does."""

import contextlib
import math
from typing import NamedTuple

from kinseek import InputError
from kinseek.plugin import Reader, numbered_blocks

_NO_THRESHOLD = ("-", "")
_KINDS = ("full", "domain")


class Threshold(NamedTuple):
    """A value that the table does not give is NaN."""

    sequence_bits: float
    domain_bits: float
    definition: str


def read_thresholds(path: str) -> dict[str, Threshold]:
    """Return the thresholds by the names or accessions of their profiles.

    A row has a name and bits, and perhaps "full" or "domain" to say what they are for, or else the bits of a domain.
    """
    table, definitions = dict[str, Threshold](), None
    with Reader.open_file(path) as source:
        for first, text in numbered_blocks(source):
            for number, line in enumerate(text.decode(errors="replace").split("\n"), first):
                cells, titles = _cells(line), _cells(line.lower())
                if not any(cells) or (cells[0].startswith("#") and (bool(table) or "definition" not in titles)):
                    continue
                if not table and definitions is None and _is_header(cells):
                    definitions = titles.index("definition") if "definition" in titles else len(cells)
                    continue
                definition = "".join(cells[definitions : definitions + 1]) if definitions else ""
                threshold = Threshold(*_bits(cells, f"{path}, line {number}"), definition)
                if repr(table.setdefault(cells[0], threshold)) != repr(threshold):
                    raise InputError(f"{path}, line {number}: gives {cells[0]} a second threshold")
    if not table:
        raise InputError(f"{path}: has no thresholds")
    return table


def _cells(line: str) -> list[str]:
    separator = next((each for each in "\t,;" if each in line), None)
    return [cell.strip().strip('"') for cell in line.split(separator)]


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and cells[1][:1].isalpha() and _number(cells[1]) is None


def _number(cell: str) -> float | None:
    with contextlib.suppress(ValueError):
        return value if math.isfinite(value := float(cell)) else None
    return None


def _bits(cells: list[str], place: str) -> tuple[float, float]:
    """Return the bits of a sequence and of a domain."""
    if len(cells) > 1 and cells[1] in _NO_THRESHOLD:
        return math.nan, math.nan
    if len(cells) < 2 or (bits := _number(cells[1])) is None:
        raise InputError(f"{place}: expected a profile's name, and then its threshold in bits or -")
    third = cells[2].lower() if len(cells) > 2 else ""
    if third in (*_KINDS, *_NO_THRESHOLD):
        return (math.nan, bits) if third == "domain" else (bits, math.nan)
    if (domain_bits := _number(third)) is None:
        raise InputError(f"{place}: the third column must be full, domain, or the bits of a domain")
    return bits, domain_bits
