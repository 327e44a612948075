"""Step 2: count, for each residue, what stands against it in the alignments of step 1: counts.py WORK."""

import argparse
import re
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from align import fold_number, read_fasta

LETTERS = "ACDEFGHIKLMNPQRSTVWY"
UNKNOWN = len(LETTERS)
MM, MI, MD, IM, II, DM, DD = range(len(LETTERS), len(LETTERS) + 7)
"""These columns count the transitions out of a position. I is a residue of the relative alone, and D one it lacks."""
COLUMNS = DD + 1
UNIPROT_IDENTITIES = (0.25, 0.35)
"""UniProt relatives fall into three classes of distance at these identities."""
CLASSES = 3
CORRELATION = 0.25
"""Relatives resemble each other, so n of them weigh as much as n / (1 + (n - 1) * CORRELATION) independent ones."""
LARGE_FAMILY = 20
"""The members of a larger family share their weight."""

Array = np.ndarray[Any, Any]
ASCII = np.frombuffer(f"{LETTERS}X".encode(), np.uint8)
"""This has the letter of each code."""


def encode(letters: str) -> Array:
    return np.array([LETTERS.find(letter) % (UNKNOWN + 1) for letter in letters], np.uint8)


def count_alignment(counts: Array, target: Array, position: int, target_position: int, cigar: str) -> None:
    """Add one alignment to the counts of its query. The positions are those of its first pair, counted from 0."""
    runs = [(int(length), operation) for length, operation in re.findall(r"(\d+)([MID])", cigar)]
    for (length, operation), (_, following) in pairwise([*runs, (0, "")]):
        if operation == "M":
            letters = target[target_position : target_position + length]
            known = np.flatnonzero(letters != UNKNOWN)
            counts[position + known, letters[known]] += 1
            counts[position : position + length - 1, MM] += 1
            if following:
                counts[position + length - 1, MI if following == "D" else MD] += 1
        elif operation == "D":
            counts[position - 1, [IM, II]] += 1, length - 1
        else:
            counts[position : position + length - 1, DD] += 1
            counts[position + length - 1, DM] += 1
        position += length * (operation != "D")
        target_position += length * (operation != "I")


def weighted_counts(
    sequences: dict[str, Array], hits: Path, class_of: Callable[[str, str, float, float], int | None]
) -> dict[str, Array]:
    """Return counts of shape (positions, CLASSES, COLUMNS) for each sequence that has relatives."""
    counts: dict[str, Array] = {}
    relatives: dict[str, int] = defaultdict(int)
    for query, target, start, target_start, cigar, identity, evalue in map(str.split, hits.read_text().splitlines()):
        if query != target and (distance := class_of(query, target, float(identity), float(evalue))) is not None:
            if query not in counts:
                counts[query] = np.zeros((len(sequences[query]), CLASSES, COLUMNS), np.float32)
            count_alignment(counts[query][:, distance], sequences[target], int(start) - 1, int(target_start) - 1, cigar)
            relatives[query] += 1
    for name, values in counts.items():
        depth = values[:, :, [MM, MI, MD, DM, DD]].sum(axis=2, keepdims=True).clip(1)
        values /= (1 + (depth - 1) * CORRELATION) * np.sqrt(1 + relatives[name] / LARGE_FAMILY)
    return counts


def save(path: Path, sequences: dict[str, Array], counts: dict[str, Array], **more: Array) -> None:
    np.savez(
        path,
        offsets=np.cumsum([0, *map(len, counts.values())]),
        codes=np.concatenate([sequences[name] for name in counts]),
        counts=np.concatenate([values.astype(np.float16) for values in counts.values()]),
        allow_pickle=False,
        **more,
    )


def count_domains(work: Path) -> None:
    """The classes are: another family of the superfamily, a distant member of the family, and a closer one."""
    records = [(*header.split()[:2], letters) for header, letters in read_fasta(work / "scope.aa.fasta")]
    sequences = {name: encode(letters) for name, _, letters in records}
    families = {name: family for name, family, _ in records}
    states = {header.split()[0]: encode(letters) for header, letters in read_fasta(work / "scope.3di.fasta")}

    def class_of(query: str, target: str, identity: float, evalue: float) -> int | None:
        if families[query] == families[target]:
            return 1 if identity < UNIPROT_IDENTITIES[0] else 2
        same_superfamily = families[query].rpartition(".")[0] == families[target].rpartition(".")[0]
        return 0 if same_superfamily and evalue <= 3 else None

    def counts_of(strings: dict[str, Array]) -> dict[str, Array]:
        counts = weighted_counts(strings, work / "scope.tsv", class_of)
        # A domain without relatives still teaches its 3Di states.
        return {name: counts.get(name, np.zeros((len(codes), CLASSES, COLUMNS))) for name, codes in sequences.items()}

    save(
        work / "scope.npz",
        sequences,
        counts_of(sequences),
        folds=np.array([fold_number(families[name]) for name in sequences]),
        states=np.concatenate([states[name] for name in sequences]),
        state_counts=np.concatenate([each[..., :UNKNOWN] for each in counts_of(states).values()], dtype=np.float16),
    )


def count_proteins(work: Path) -> None:
    sequences = {header.split()[0]: encode(letters) for header, letters in read_fasta(work / "uniprot.aa.fasta")}

    def class_of(query: str, target: str, identity: float, evalue: float) -> int:
        return sum(identity >= limit for limit in UNIPROT_IDENTITIES)

    save(work / "uniprot.npz", sequences, weighted_counts(sequences, work / "uniprot.tsv", class_of))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    work = parser.parse_args().work
    count_domains(work)
    count_proteins(work)


if __name__ == "__main__":
    main()
