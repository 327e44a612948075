"""Clustered families of proteins with taxa, as kinseek's database and as ColabFold's tables."""

import string

import numpy as np

import kinseek
from helpers import fasta_text, mutate, random_protein, random_proteins
from taxa import write_dump

_rng = np.random.default_rng(20)
CHAINS = {name: random_protein(length, _rng) for name, length in (("a", 150), ("b", 90), ("c", 120))}
SPECIES = {"a": (12, 13, 21, 30), "b": (12, 21, 32630), "c": (12, 13)}
CLUSTERS = {name: {name: text} for name, text in random_proteins(60, (80, 300), 3).items()}
"""Each maps its members' headers to their letters, with the representative first."""
for _name, _chain in CHAINS.items():
    for _taxid in SPECIES[_name]:
        _first = mutate(_chain, 0.3, _rng)
        _members = [_first, *(mutate(_first, share, _rng) for share in (0.02, 0.25, 0.3))]
        _members[2] = _members[2][:40] + "WWPW" + _members[2][40:70] + _members[2][73:]
        CLUSTERS[f"{_name}{_taxid}_0"] = {f"{_name}{_taxid}_{n} OX={_taxid}": text for n, text in enumerate(_members)}
MEMBERS = {header: text for cluster in CLUSTERS.values() for header, text in cluster.items()}
KEYS = {header.split()[0]: key for key, header in enumerate(MEMBERS)}
ENVIRONMENT = {f"env_{name}": mutate(text, 0.5, _rng) for name, text in CHAINS.items()}


def write_tables(stem):
    """Write ColabFold's four tables and its taxids. The rows of one cluster stay together, but no table is sorted."""
    aligned = kinseek.align_pairs(MEMBERS, MEMBERS, [(r, m.split()[0]) for r, some in CLUSTERS.items() for m in some])
    lines = [
        f"{KEYS[h.query]}\t{KEYS[h.target]}\t{h.bits:.0f}\t{h.fident:.3f}\t{h.evalue:.3E}\t{h.qstart - 1}\t{h.qend - 1}\t"
        f"{h.qlen}\t{h.tstart - 1}\t{h.tend - 1}\t{h.tlen}\t{h.cigar}"
        for result in reversed(list(aligned))
        for h in result.hits
    ]
    records = list(enumerate(MEMBERS.items()))[::-1]
    tables = {
        ".tsv": [f"{key}\t{text}" for key, (header, text) in records if header.split()[0] in CLUSTERS],
        "_seq.tsv": [f"{key}\t{text}" for key, (_, text) in records],
        "_h.tsv": [f"{key}\t{header}" for key, (header, _) in records],
        "_aln.tsv": lines,
        "_db_mapping": [f"{key}\t{header.split('=')[1]}" for key, (header, _) in records[::-1] if "=" in header],
    }
    for suffix, rows in tables.items():
        stem.with_name(stem.name + suffix).write_text("".join(f"{row}\n" for row in rows))
    return stem


def write_database(folder):
    (folder / "env.fasta").write_text(fasta_text(ENVIRONMENT))
    return kinseek.Database.create(folder / "db.h5", write_tables(folder / "tables"), taxdump=write_dump(folder / "dump")).path  # fmt: skip


def a3m_rows(text):
    """Return each row's header and its letters without insertions."""
    lines = [line for line in text.splitlines() if not line.startswith("#")]
    assert all(line.startswith(">") for line in lines[::2])
    matches = (line.translate(str.maketrans("", "", string.ascii_lowercase)) for line in lines[1::2])
    return [(header[1:], letters) for header, letters in zip(lines[::2], matches, strict=True)]


def ids_in(text):
    return [header.split("\t")[0] for header, _ in a3m_rows(text)]


def family(name, copies=(0, 2, 3)):
    """Return the ids of these members of each of a chain's clusters. The copy 1 is nearly the same as the copy 0."""
    return {f"{name}{taxid}_{copy}" for taxid in SPECIES[name] for copy in copies}


def without_twins(ids):
    return {name.replace("_1", "_0") for name in ids}
