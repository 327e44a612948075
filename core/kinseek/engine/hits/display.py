"""These functions format alignments and tables for people to read."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from kinseek.engine.hits.cigars import SHIFT_MARKS
from kinseek.plugin import Track

LINE_COLUMNS = 60
_SHOWN_HITS = 20
_GAP = ord("-")


def midline(query: str, target: str, track: Track) -> str:
    """Return the line between two aligned rows: the letter where they agree, + where they score above 0, or a space."""
    upper, lower = (np.frombuffer(row.encode(), np.uint8) for row in (query, target))
    similar = (track.scores[track.encode(upper), track.encode(lower)] > 0) & (upper != _GAP) & (lower != _GAP)
    return np.where(upper == lower, upper, np.where(similar, ord("+"), ord(" "))).astype(np.uint8).tobytes().decode()


def _extent(letters: str, has_shifts: bool) -> tuple[int, int]:
    """Return the number of residues in an aligned row, and that of the bases that its frameshifts add."""
    repeated, skipped = map(letters.count, SHIFT_MARKS) if has_shifts else (0, 0)
    return len(letters) - letters.count("-") - repeated - skipped, skipped - repeated


def pairwise(query: tuple[str, int, int], target: tuple[str, int, int], middle: str, shifts: int = 0) -> str:
    """Lay out an alignment in blocks, as BLAST does.

    Each side is given as its aligned letters, its start and its end. `shifts` counts the frameshifts.
    """

    def lines(label: str, letters: str, start: int, end: int) -> Iterable[str]:
        direction = 1 if end >= start else -1
        residues, drift = _extent(letters, shifts > 0)
        step = (abs(end - start) + 1 - drift) // residues
        for at in range(0, len(letters), LINE_COLUMNS):
            part = letters[at : at + LINE_COLUMNS]
            residues, drift = _extent(part, shifts > 0)
            following = start + direction * (step * residues + drift)
            yield f"{label} {start:>{width}}  {part}  {following - direction}"
            start = following

    width = len(str(max(*query[1:], *target[1:])))
    middles = (" " * (width + 9) + middle[at : at + LINE_COLUMNS] for at in range(0, len(middle), LINE_COLUMNS))
    return "\n\n".join(map("\n".join, zip(lines("Query ", *query), middles, lines("Target", *target), strict=True)))


def html_table(caption: str, names: Sequence[str], hits: Sequence[Any], value_of: Callable[[Any, str], object]) -> str:
    """Return a table of the first hits, for a notebook. `value_of` takes a hit and the name of a column."""

    def cell(value: object) -> str:
        import html

        return html.escape(str(value) if not isinstance(value, float) else "" if np.isnan(value) else f"{value:.3g}")

    rows = ("".join(f"<td>{cell(value_of(hit, name))}</td>" for name in names) for hit in hits[:_SHOWN_HITS])
    head, body = "".join(f"<th>{cell(name)}</th>" for name in names), "".join(f"<tr>{row}</tr>" for row in rows)
    rest = f", the first {_SHOWN_HITS} shown" * (len(hits) > _SHOWN_HITS)
    return f"<table><caption>{cell(caption)}: {len(hits)} hits{rest}</caption><tr>{head}</tr>{body}</table>"
