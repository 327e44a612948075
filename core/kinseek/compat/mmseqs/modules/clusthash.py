"""`clusthash` finds nearly identical sequences without aligning them.

As in MMseqs2, only sequences that are equal in a reduced alphabet are compared. Each joins the first earlier one that
is close enough and has not itself joined another: a leader.
"""

import hashlib
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

from kinseek import OptionError
from kinseek.base.complements import reverse_complement
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.databases import Database, new_database
from kinseek.compat.mmseqs.flags import typed

_LETTERS = layout.AMINO_ACIDS.decode()
_SYNONYMS = {"B": "D", "Z": "E", "J": "L"}
_MERGERS = "IV LM EQ ST KR FY AS DN HW IL EK CP FH DE AC AG FI AD AF"
"""MMseqs2 joins the classes of these letters in turn, until its alphabet is small enough. X is a class of its own."""
_FEW_SEQUENCES, _SAMPLED_SEQUENCES = 16, 64
_NOT_ZERO = re.compile(rb"[^\0]")
Mutation = tuple[int, int]
"""This is a position where a sequence differs from the consensus, and its letter there."""


def _reduced_alphabet(size: int) -> bytes:
    """Return a table that translates each letter to one that stands for its class."""
    classes = {letter: letter for letter in _LETTERS}
    for first, second in map(list, _MERGERS.split()[: len(_LETTERS) + 1 - size]):
        classes = {letter: classes[first] if own == classes[second] else own for letter, own in classes.items()}
    letters = bytes(range(256)).upper().decode("latin-1")
    return "".join(classes.get(_SYNONYMS.get(letter, letter), "X") for letter in letters).encode()


def _single(value: float) -> float:
    """Round to single precision, in which MMseqs2 compares and writes identities."""
    return array("f", [value])[0]


def _most_differences(length: int, identity: float) -> int:
    """Return how many letters may differ."""
    differences = min(length, int(length * (1 - identity)) + 2)
    while differences > 0 and _single((length - differences) / length) < _single(identity):
        differences -= 1
    return differences


class _Leaders:
    """This lists the leaders that may be close to a sequence, by its mutations, so that few pairs are compared.

    Two close sequences share all but `differences` mutations of each. So if either has `differences + 2` or more, they
    share two of the `differences + 2` rarest of each. Otherwise they share one; or neither has more than
    `differences`, and they have mutations at one position or few in all.
    """

    def __init__(self, sequences: Sequence[bytes], differences: int) -> None:
        sample = sequences[:: max(1, len(sequences) // _SAMPLED_SEQUENCES)]
        consensus = bytes(Counter(column).most_common(1)[0][0] for column in zip(*sample, strict=True))
        self._differences, self._consensus = differences, int.from_bytes(consensus)
        self._counts = Counter(mutation for letters in sequences for mutation in self._mutations(letters))
        self._by_pair = defaultdict[tuple[Mutation, Mutation], list[int]](list)
        self._by_mutation = defaultdict[Mutation, list[int]](list)
        self._by_position = defaultdict[int, list[int]](list)
        self._first_by_count: dict[int, int] = {}

    def _mutations(self, letters: bytes) -> list[Mutation]:
        changes = (int.from_bytes(letters) ^ self._consensus).to_bytes(len(letters))
        return [(change.start(), letters[change.start()]) for change in _NOT_ZERO.finditer(changes)]

    def rarest(self, letters: bytes) -> list[Mutation]:
        mutations = sorted(self._mutations(letters), key=self._counts.__getitem__)
        return mutations[: self._differences + 2]

    def near(self, rarest: list[Mutation]) -> list[int]:
        found = {leader for pair in combinations(rarest, 2) for leader in self._by_pair.get(pair, ())}
        if len(rarest) <= self._differences + 1:
            found.update(leader for mutation in rarest for leader in self._by_mutation.get(mutation, ()))
        if (spare := self._differences - len(rarest)) >= 0:
            found.update(leader for position, _ in rarest for leader in self._by_position.get(position, ()))
            found.update(leader for count, leader in self._first_by_count.items() if count <= spare)
        return sorted(found)

    def add(self, leader: int, rarest: list[Mutation]) -> None:
        for pair in combinations(rarest, 2):
            self._by_pair[pair].append(leader)
        if len(rarest) <= self._differences + 1:
            for mutation in rarest:
                self._by_mutation[mutation].append(leader)
        if len(rarest) <= self._differences:
            self._first_by_count.setdefault(len(rarest), leader)
            for position, _ in rarest:
                self._by_position[position].append(leader)


def leaders_of(sequences: Sequence[bytes], differences: int) -> Iterator[tuple[int, int]]:
    """Yield the index of each sequence's leader, which may be its own, and the number of letters that they share.

    The sequences are distinct, and of one length.
    """
    index = _Leaders(sequences, differences) if len(sequences) > _FEW_SEQUENCES else None
    leaders: dict[int, int] = {}
    for place, letters in enumerate(sequences):
        number, length = int.from_bytes(letters), len(letters)
        rarest = index.rarest(letters) if index else []
        for leader in index.near(rarest) if index else leaders:
            shared = (number ^ leaders[leader]).to_bytes(length).count(0)
            if length - shared <= differences:
                yield leader, shared
                break
        else:
            leaders[place] = number
            if index:
                index.add(place, rarest)
            yield place, length


def _entries(keys: list[int], sequences: list[bytes], identity: float) -> Iterator[tuple[int, bytes]]:
    """Yield the entries of sequences that are equal in the reduced alphabet."""
    length = len(sequences[0])
    ends = b"\t0\t%d\t%d" % (length - 1, length) * 2
    lines = [[b"%d\t255\t1.00\t0%b\n" % (key, ends)] for key in keys]
    if len(keys) > 1 and length:
        firsts: dict[bytes, int] = {}
        for place, letters in enumerate(sequences):
            firsts.setdefault(letters, place)
        distinct = list(firsts)
        found = dict(zip(distinct, leaders_of(distinct, _most_differences(length, identity)), strict=True))
        for place, (leader, shared) in enumerate(map(found.__getitem__, sequences)):
            if (first := firsts[distinct[leader]]) != place:
                thousandths = int(_single(1000 * _single(shared / length)))
                lines[first].append(b"%d\t255\t%d.%03d\t0%b\n" % (keys[place], *divmod(thousandths, 1000), ends))
    return zip(keys, map(b"".join, lines), strict=True)


def _reduction(kind: int, alph_size: str) -> Callable[[bytes], bytes]:
    """Return a function that is equal for the sequences that are compared. Nucleotides may be on either strand."""
    if kind == layout.NUCLEOTIDES:
        return lambda bases: min(bases, reverse_complement(bases))
    sizes = [size.removeprefix("aa:") for size in alph_size.split(",") if not size.startswith("nucl:")]
    size = typed("--alph-size", "".join(sizes[:1]), int)
    if not 2 <= size <= len(_LETTERS) + 1:
        raise OptionError(f"--alph-size is {size}, but must be between 2 and {len(_LETTERS) + 1}")
    table = _reduced_alphabet(size)
    return lambda letters: letters.translate(table)


def clusthash(database: str, result: str, *, min_seq_id: float = 0.99, alph_size: str = "3") -> None:
    """DB RESULT: list the sequences of equal length and high identity, for `clust`."""
    if not 0 <= min_seq_id <= 1:
        raise OptionError(f"--min-seq-id is {min_seq_id}, but must be between 0 and 1")
    sequences = Database(database, layout.PROTEINS, layout.NUCLEOTIDES)
    reduced, alike = _reduction(sequences.kind, alph_size), defaultdict[bytes, list[int]](list)
    places = sorted(sequences.places(), key=lambda place: place[1])  # MMseqs2 goes by the order of the data.
    for number, (_, entry) in enumerate(sequences.entries_at(places)):
        alike[hashlib.blake2b(reduced(entry.removesuffix(b"\n")), digest_size=16).digest()].append(number)
    with new_database(result, layout.ALIGNMENTS, database) as writer:
        for numbers in alike.values():
            entries = list(sequences.entries_at(map(places.__getitem__, numbers)))
            letters = [entry.removesuffix(b"\n") for _, entry in entries]
            writer.add_all(_entries([key for key, _ in entries], letters, min_seq_id))
