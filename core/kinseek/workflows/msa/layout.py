"""These functions lay the rows of chains out as ColabFold does."""

from collections import Counter
from collections.abc import Sequence

from kinseek.workflows.msa.chains import ChainRows
from kinseek.workflows.msa.rows import Rows

FIRST_NUMBER = 101
"""ColabFold numbers the distinct chains of a query from this on."""
NO_TAXONOMY = "the database has no taxonomy, so complexes get no paired rows"
_ABSENT = b"DUMMY"


def query_row(name: bytes, chain: ChainRows) -> Rows:
    return Rows([name], [chain.sequence])


def template_table(name: bytes, chain: ChainRows) -> bytes:
    return b"".join(b"%b\t%b" % (name, line) for line in chain.templates)


def paired_rows(chains: Sequence[ChainRows], pairing: str) -> list[Rows]:
    """Return equally many rows for each chain, by rising taxid. A chain that lacks a species has only gaps there."""
    least = len(chains) if pairing == "complete" else min(2, len(chains))
    counts = Counter(taxid for chain in chains for taxid in chain.of_species)
    taxids = sorted(taxid for taxid, count in counts.items() if count >= least)
    found = (
        [chain.of_species.get(taxid, (_ABSENT, b"-" * len(chain.sequence))) for taxid in taxids] for chain in chains
    )
    return [Rows([header for header, _ in rows], [letters for _, letters in rows]) for rows in found]


def has_residues(letters: bytes) -> bool:
    return bool(letters.strip(b"-"))


def chain_a3m(name: bytes, chain: ChainRows, before: int = 0, after: int = 0) -> bytes:
    return b"".join(rows.as_a3m(before, after) for rows in (query_row(name, chain), chain.unpaired, chain.env))


def chain_names(count: int) -> list[bytes]:
    return [b"%d" % number for number in range(FIRST_NUMBER, FIRST_NUMBER + count)]


def complex_a3m(chains: Sequence[ChainRows], copies: Sequence[int], pairing: str) -> bytes:
    """Return the file of a complex of distinct chains: their lengths and copies, paired rows, and the others."""
    lengths, names = [len(chain.sequence) for chain in chains], chain_names(len(chains))
    parts = [f"#{','.join(map(str, lengths))}\t{','.join(map(str, copies))}\n".encode()]
    if len(chains) > 1:
        parts.append(b">%b\n%b\n" % (b"\t".join(names), b"".join(chain.sequence for chain in chains)))
        paired = paired_rows(chains, pairing)
        ids = zip(*([header.partition(b"\t")[0] for header in rows.headers] for rows in paired), strict=True)
        letters = zip(*(rows.letters for rows in paired), strict=True)
        parts.append(Rows(list(map(b"\t".join, ids)), list(map(b"".join, letters))).as_a3m())
    for place, (name, chain) in enumerate(zip(names, chains, strict=True)):
        parts.append(chain_a3m(name, chain, sum(lengths[:place]), sum(lengths[place + 1 :])))
    return b"".join(parts)
