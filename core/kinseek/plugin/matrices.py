"""A substitution matrix is loaded by its name, or from a file in NCBI's layout."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from kinseek.base.byte_sources import open_source
from kinseek.base.cache import cached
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
    if Path(name).exists() and name.upper() not in _library().BUILTIN_MATRICES:
        return _read_matrix(name)
    builtin = builtin_name(name)

    def as_json() -> bytes:
        if builtin not in _library().BUILTIN_MATRICES:
            examples = "BLOSUM45, BLOSUM80, PAM30, VTML80"
            raise OptionError(f"{name}: neither a file nor a built-in matrix (such as {examples})")
        matrix = _library().from_name(builtin)
        return json.dumps([matrix.alphabet, [list(row) for row in matrix]]).encode()

    letters, rows = json.loads(cached("matrix", os.fsencode(builtin), as_json))
    return letters, np.array(rows, float)


def _library() -> Any:
    """Its matrices are kept in the cache, because importing it turns the GIL of a free-threaded Python on."""
    from scoring_matrices import ScoringMatrix

    return ScoringMatrix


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
