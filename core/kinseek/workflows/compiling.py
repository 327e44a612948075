"""`kinseek compile` fills the cache by running each kind of job once, on a few made-up records."""

import contextlib
import io
import logging
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from kinseek.api.database import Database
from kinseek.api.profile import Profile
from kinseek.api.search import search
from kinseek.base.cache import writable_folder
from kinseek.base.errors import OutputError
from kinseek.base.report import log
from kinseek.base.workers import Workers
from kinseek.workflows.annotation.workflow import annotate
from kinseek.workflows.clustering.sorting import PART_ROWS, stable_order
from kinseek.workflows.clustering.workflow import cluster
from kinseek.workflows.msa.workflow import msa
from kinseek.workflows.pairwise import align

_AMINO_ACIDS = "ACDEFGHIKLMNPQRSTVWY"
_CODONS = "GCT TGT GAT GAA TTT GGT CAT ATT AAA CTG ATG AAT CCG CAA CGT TCT ACT GTT TGG TAT"
_LENGTHS = (20, 60, 100, 160, 230, 330, 500, 800, 1500, 7500)
"""Kernels are specialised by the length of a query, and by the width of the integers that its score needs."""
_RELATIVES, _STRANGERS = 20, 3000
"""Some kernels take over from NumPy only where there are many records or hits."""


def _families(lengths: Iterable[int], rng: np.random.Generator) -> tuple[dict[str, str], dict[str, str]]:
    """Return queries, and targets that are their relatives with gaps, a repeat, and strangers."""

    def random(length: int) -> str:
        return "".join(rng.choice(list(_AMINO_ACIDS), length))

    def relative(letters: str, share: float) -> str:
        changed = np.where(rng.random(len(letters)) < share, list(random(len(letters))), list(letters))
        return "".join(np.delete(changed, rng.integers(len(letters), size=round(share * 8))))

    queries = {f"q{length}": random(length) for length in lengths} | {"repeat": "PQQA" * 40}
    targets = {
        f"{name}_{number}": relative(letters, 0.5 * number / _RELATIVES)
        for name, letters in queries.items()
        for number in range(_RELATIVES if len(letters) < 1000 else 2)
    }
    return queries, targets | {f"stranger{number}": random(100) for number in range(_STRANGERS)}


def _genes(proteins: dict[str, str]) -> dict[str, str]:
    codons = str.maketrans(dict(zip(_AMINO_ACIDS, _CODONS.split(), strict=True)))
    return {name: letters.translate(codons) for name, letters in proteins.items()}


def _structure(proteins: Iterable[str], rng: np.random.Generator) -> str:
    """Return a PDB file with a chain of C-alpha atoms for each protein: helices that point in random directions."""
    lines, plddts = [], (90, 92, 94)  # Only a column that varies is examined by a kernel.
    for chain, protein in zip("AB", proteins, strict=False):
        turns = np.arange(len(protein)) * np.radians(100)
        steps = np.column_stack([3.5 * np.cos(turns), 3.5 * np.sin(turns), np.full(len(turns), 1.5)])
        for start in range(0, len(steps), 12):
            steps[start : start + 12] @= np.linalg.qr(rng.normal(size=(3, 3)))[0]
        for number, (x, y, z) in enumerate(np.cumsum(steps, axis=0), 1):
            residue = ("ALA", "LEU", "LYS", "GLU", "SER")[ord(protein[number - 1]) % 5]
            values = f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00{plddts[number % len(plddts)]:6.2f}"
            lines.append(f"ATOM  {number:5}  CA  {residue} {chain}{number:4}    {values}")
    return "".join(f"{line:76} C\n" for line in lines)


def _search(query: Any, target: Any, columns: str = "", /, **options: Any) -> None:
    names = f"query,target,fident,alnlen,evalue,bits,qaln,theader,mmseqs_bits,{columns}"
    search(query, target, **options).write(io.BytesIO(), format_output=names)


def _proteins(folder: Path, rng: np.random.Generator) -> None:
    queries, targets = _families(_LENGTHS, rng)
    database = Database.create(folder / "proteins.h5", targets)
    database.create_index()
    for preset, more in product((None, "fast", "map"), ({}, {"sensitivity": 7})):
        _search(queries, database, preset=preset, **more)
    _search(targets, targets, prefilter="kmer", ids="accession")
    align(queries["q100"], queries["q160"], mode="global")


def _profiles(folder: Path, rng: np.random.Generator) -> None:
    queries, targets = _families(_LENGTHS[:-1], rng)
    for preset, more in product((None, "remote"), ({}, {"sensitivity": 7})):
        _search(queries, targets, preset=preset, num_iterations=2, **more)
    profiles = [
        Profile.from_alignment([letters], name=name, profile_model="context") for name, letters in queries.items()
    ]
    annotate(targets, profiles, prefilter="profile-kmer", evalue=1e-10).write(io.BytesIO())


def _dna(folder: Path, rng: np.random.Generator) -> None:
    queries, targets = _families(_LENGTHS[:-1], rng)
    genes = _genes(targets)
    for query, target in ((_genes(queries), genes), (_genes(queries), targets), (queries, genes)):
        _search(query, target)
    for options in ({"preset": "fast"}, {"prefilter": "kmer"}):
        _search(genes, targets, **options)
    broken = {name: gene[:90] + "TAA" + gene[90:200] + gene[201:] for name, gene in _genes(queries).items()}
    _search(broken, targets, "cigar", preset="long-reads")
    _search(broken, targets)
    profile = Profile.from_alignment([genes["q100_0"]])
    _search(profile, genes, num_iterations=2)
    _search(profile, genes, prefilter="none")
    _search({"primer": genes["q100_0"][:20]}, genes)
    # Two loci with more alleles than `max_seqs`, and a hit that an insertion makes fail the identity.
    first, second = genes["q230_0"], genes["q330_0"]
    alleles = {f"allele{number}": first for number in range(400)} | {"split": second[:500] + second[600:]}
    _search({"contig": first + second}, alleles, preset="fast", min_seq_id=0.95)


def _structures(folder: Path, rng: np.random.Generator) -> None:
    (chains := folder / "structures").mkdir()
    proteins = list(_families(_LENGTHS[1:-2], rng)[0].values())
    for number, copy in product(range(len(proteins) - 1), range(2)):
        text = _structure(proteins[number:], np.random.default_rng(number))
        (chains / f"{number}_{copy}.pdb").write_text(text)
    for options in ({"max_seqs": 3}, {"prefilter": "kmer", "max_seqs": 3}, {"aligner": "tmalign"}, {"multimer": True}):
        _search(chains, chains, "alntmscore,lddt,prob", **options)


def _clusters(folder: Path, rng: np.random.Generator) -> None:
    queries, targets = _families(_LENGTHS[1:], rng)
    database = Database.create(folder / "clustered.h5", targets)
    for linear, identity in ((True, 0.9), (False, 0.5)):
        with cluster(database, linear=linear, min_seq_id=identity) as clusters:
            clusters.write(io.BytesIO())
            clusters.store()
    stable_order(np.arange(2 * PART_ROWS), Workers(1))  # Only large inputs are sorted in parts.
    list(msa(queries, database))


JOBS: dict[str, Callable[[Path, np.random.Generator], None]] = {
    "proteins": _proteins,
    "profiles": _profiles,
    "dna": _dna,
    "structures": _structures,
    "clusters": _clusters,
}


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Keep the messages about the made-up records out of the log."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def compile_kernels(jobs: Iterable[str]) -> Path:
    """Compile and calibrate for these of the `JOBS`, and return the folder that has the results."""
    if (cache := writable_folder()) is None:
        raise OutputError("no folder for the cache can be written; name one in KINSEEK_CACHE_DIR")
    for name in jobs:
        log.info("compiling for %s", name)
        with tempfile.TemporaryDirectory() as folder, _quietly():
            JOBS[name](Path(folder), np.random.default_rng(0))
    return cache
