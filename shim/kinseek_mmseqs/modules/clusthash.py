"""`clusthash` finds sequences of equal length that differ in few places, without aligning them."""

import operator
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise

from kinseek import OptionError
from kinseek_mmseqs import layout
from kinseek_mmseqs.reading import Database
from kinseek_mmseqs.writing import new_database


def _groups(sequences: Mapping[int, bytes], length: int, identity: float) -> Iterator[tuple[int, dict[int, float]]]:
    """Yield each key, with the identities of itself and of the later ones that no earlier key has taken."""
    # Two sequences with n differences agree in one of any n + 1 pieces.
    differences = int(length * (1 - identity) + 1e-9)
    pieces = list(pairwise(length * number // (differences + 1) for number in range(differences + 2)))
    by_piece, groups = defaultdict[tuple[int, bytes], list[int]](list), dict[int, dict[int, float]]()
    for key, letters in sequences.items():
        groups[key], own = {key: 1.0}, [(start, letters[start:stop]) for start, stop in pieces]
        for leader in sorted({leader for piece in own for leader in by_piece.get(piece, ())}):
            if (wrong := sum(map(operator.ne, letters, sequences[leader]))) <= differences:
                groups[leader][key] = 1 - wrong / max(1, length)
                break
        else:
            for piece in own:
                by_piece[piece].append(key)
    return iter(groups.items())


def clusthash(database: str, result: str, *, min_seq_id: float = 0.99, alph_size: str = "") -> None:
    """DB RESULT: list the sequences of equal length and high identity, for `clust`."""
    if not 0 < min_seq_id <= 1:
        raise OptionError(f"--min-seq-id is {min_seq_id}, but must be above 0 and at most 1")
    sequences, by_length = Database(database, layout.PROTEINS, layout.NUCLEOTIDES), defaultdict(list)
    for key, _, size in sorted(sequences.places()):
        by_length[size - 2].append(key)
    with new_database(result, layout.ALIGNMENTS, database) as writer:
        for length, keys in by_length.items():
            ends = b"\t0\t%d\t%d" % (length - 1, length) * 2
            for key, found in _groups({key: sequences.sequence(key).upper() for key in keys}, length, min_seq_id):
                shown = {
                    one: b"1.00" if share == 1 else b"0.%03d" % (1000 * share + 1e-6) for one, share in found.items()
                }
                writer.add(key, b"".join(b"%d\t255\t%b\t0%b\n" % (one, shown[one], ends) for one in found))
