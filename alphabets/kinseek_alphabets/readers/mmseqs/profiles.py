"""MMseqs2's profiles become records with a score for each position and letter."""

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.mmseqs import layout
from kinseek.plugin import MAX_LETTERS
from kinseek_alphabets.protein import AMINO_ACIDS
from kinseek_alphabets.readers.mmseqs.entries import Entries, Places

_SCORES = len(layout.AMINO_ACIDS)
_LETTERS = np.frombuffer(layout.AMINO_ACIDS + b"X", np.uint8)
_LOWEST_UNKNOWN = -12
"""Any other letter scores the mean of the 20, but no less than this, which is one nat in eighths of a bit."""


def profile_fields(path: str, entries: Entries, places: Places) -> tuple[Array, dict[str, Array]]:
    """Return the offsets and the fields of these profiles. Their scores are in kinseek's own unit and order."""
    stored = entries.read(places, places.sizes - 1)
    is_whole = not (stored.offsets % layout.POSITION_BYTES).any()
    if not is_whole or stored.data[layout.CONSENSUS_LETTER :: layout.POSITION_BYTES].max(initial=0) >= len(_LETTERS):
        raise InputError(f"{path}: its profiles are damaged, or are in the layout of an old MMseqs2; make them again")
    rows = stored.data.view(np.int8).reshape(-1, layout.POSITION_BYTES)
    scores = np.empty((len(rows), MAX_LETTERS), np.int8)
    scores[:, :_SCORES] = rows[:, :_SCORES]
    means = np.einsum("pa,a->p", rows[:, :_SCORES], AMINO_ACIDS.frequencies[:_SCORES])
    scores[:, _SCORES:] = np.rint(means).clip(_LOWEST_UNKNOWN, 0)[:, None]
    return stored.offsets // layout.POSITION_BYTES, {
        "aa": _LETTERS[rows[:, layout.CONSENSUS_LETTER]],
        "scores.aa": scores,
    }
