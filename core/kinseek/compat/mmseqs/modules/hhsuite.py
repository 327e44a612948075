"""This module turns HH-suite's models into profiles."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.databases import Outputs, words_by_line
from kinseek.compat.mmseqs.modules.profiles import profile_entry
from kinseek.config.registry import installed
from kinseek.jit import Array
from kinseek.plugin import Alphabet

_LETTERS = len(layout.AMINO_ACIDS)
_POSITION = re.compile(rb"^([A-Za-z]) +\d+((?:\s+(?:\d+|\*)){20})[^\n]*\n(?:\s+(?:\d+|\*)){7}\s+(\d+)", re.MULTILINE)
"""A position has its letter, its number and 20 frequencies; then seven transitions, and its diversity."""
_PSEUDOCOUNT_SHARE, _HALVING_DIVERSITY = 1.1, 4.1
"""These are MMseqs2's --pca and --pcb."""


def _models(data: str, index: str) -> Iterator[tuple[str, bytes]]:
    with Path(data).open("rb") as file:
        for number, words in enumerate(words_by_line(index), 1):
            if len(words) >= 3 and words[1].isdigit() and words[2].isdigit():
                file.seek(int(words[1]))
                yield words[0].decode("latin-1"), file.read(min(int(words[2]), Path(data).stat().st_size))
            elif words:
                raise InputError(f"{index}, line {number}: must have a name, an offset and a size")


def _scores(frequencies: Array, diversities: Array) -> Array:
    """Return eighths of a bit, after adding pseudocounts by BLOSUM62."""
    (track,) = installed().get(Alphabet, "protein")().tracks
    background = track.frequencies[:_LETTERS]
    expected = frequencies @ (background * np.exp(track.nats_per_score * track.scores[:_LETTERS, :_LETTERS]))
    expected = np.where(expected.any(axis=1, keepdims=True), expected, background)
    expected /= expected.sum(axis=1, keepdims=True)
    shares = np.minimum(1, _PSEUDOCOUNT_SHARE / (1 + diversities / _HALVING_DIVERSITY))[:, None]
    return np.rint(8 * np.log2(((1 - shares) * frequencies + shares * expected) / background)).clip(-127, 127)


def convertprofiledb(models: str, output: str) -> None:
    """HHM_DB OUTPUT: make profiles of HH-suite's models, which are in HHM_DB.ffdata and HHM_DB.ffindex."""
    has_suffixes = Path(f"{models}.ffdata").exists()
    files = (f"{models}.ffdata", f"{models}.ffindex") if has_suffixes else (models, f"{models}.index")
    with Outputs(*files) as outputs:
        outputs.replace_sequences(output)
        profiles, headers = outputs.database(output, layout.PROFILES), outputs.database(f"{output}_h", layout.GENERIC)
        for key, (name, text) in enumerate(_models(*files)):
            title, length = (re.search(rb"(?m)^%b +(.*\S)" % tag, text) for tag in (b"NAME", b"LENG"))
            rows = _POSITION.findall(text.partition(b"\nHMM ")[2])
            if not (title and length and rows and length[1].split()[0] == b"%d" % len(rows)):
                raise InputError(f"{files[0]}, entry {name}: is truncated, or is no model of HH-suite")
            # A frequency is stored as -1000 log2, with * for 0.
            stored = np.array([row[1].replace(b"*", b"inf").split() for row in rows], float)
            scores = _scores(2 ** (-stored / 1000), np.array([row[2] for row in rows], float) / 1000)
            consensus = np.frombuffer(layout.AMINO_ACIDS, np.uint8)[stored.argmin(axis=1)].tobytes()
            profiles.add(key, profile_entry(scores, b"".join(row[0] for row in rows).upper(), consensus))
            headers.add(key, title[1] + b"\n")
