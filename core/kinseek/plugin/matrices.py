"""A substitution matrix is loaded by its name, or from a file in NCBI's layout."""

import contextlib
from pathlib import Path

import numpy as np

from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError, OptionError
from kinseek.jit import Array

_LARGEST_FILE = 1 << 20


def builtin_name(name: str) -> str:
    """Return a name as the built-in matrices spell it. MMseqs2 calls them blosum62.out and so on."""
    return name.upper().removesuffix(".OUT")


def load_matrix(name: str) -> tuple[str, Array]:
    """Return a matrix's letters and its square array of scores.

    A built-in matrix wins over a file of the same name, unless that name is written as a path.
    """
    from scoring_matrices import ScoringMatrix

    known = ScoringMatrix.BUILTIN_MATRICES
    if name.upper() not in known and Path(name).exists():
        return _read_matrix(name)
    builtin = builtin_name(name)
    if builtin not in known:
        raise OptionError(f"{name}: neither a file nor a built-in matrix (such as BLOSUM45, BLOSUM80, PAM30, VTML80)")
    matrix = ScoringMatrix.from_name(builtin)
    return matrix.alphabet, np.array([list(row) for row in matrix], float)


def _read_matrix(path: str) -> tuple[str, Array]:
    with contextlib.closing(open_source(path)) as source:
        text = source.read(_LARGEST_FILE).decode(errors="replace").upper()
    lines = [(number, line.partition("#")[0].split()) for number, line in enumerate(text.splitlines(), 1)]
    (number, letters), *rows = [(number, words) for number, words in lines if words] or [(1, [])]
    if not letters or any(len(letter) != 1 for letter in letters) or len(set(letters)) < len(letters):
        raise InputError(f"{path}, line {number}: a matrix starts with a line of distinct letters")
    scores = {}
    for place, (number, words) in enumerate(rows):
        labelled = words[0] in letters and (len(words) > len(letters) or not words[0].isdigit())
        letter = words.pop(0) if labelled else letters[min(place, len(letters) - 1)]
        try:
            row = np.array(words, float)
        except ValueError:
            row = np.zeros(0)
        if len(row) != len(letters) or not np.isfinite(row).all() or letter in scores:
            raise InputError(f"{path}, line {number}: expected a new letter and {len(letters)} scores")
        scores[letter] = row
    if missing := [letter for letter in letters if letter not in scores]:
        raise InputError(f"{path}: the matrix has no row for {missing[0]}")
    return "".join(letters), np.array([scores[letter] for letter in letters])
