import contextlib
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from Bio.Data import CodonTable

import kinseek
from kinseek_alphabets.protein import AMINO_ACIDS

ROOT = Path(__file__).parent.parent
QUERIES, TARGETS = ROOT / "examples/queries.fasta", ROOT / "examples/targets.fasta"
STRUCTURES = ROOT / "examples/structures"
COMMAND = [sys.executable, "-m", "kinseek"]


def run(*arguments, env=None, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, env={**os.environ, **(env or {})}, **options
    )


@contextlib.contextmanager
def serving(*arguments):
    with subprocess.Popen(
        [*COMMAND, "serve", *map(str, arguments), "--port", "0"], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield next(match[1] for line in process.stderr if (match := re.search(r"at (http://127.0.0.1:\d+)", line)))
        finally:
            process.terminate()


def assert_refused(process, *fragments):
    """Exit status 2, and one error line that holds the fragments."""
    text = process.stderr.decode()
    errors = [line for line in text.splitlines() if line.startswith("kinseek: error: ")]
    assert (process.returncode, len(errors)) == (2, 1), text
    assert all(line.startswith("kinseek: ") for line in text.splitlines()), text
    for fragment in fragments:
        assert str(fragment) in errors[0]


def read_fasta(path):
    entries = ("\n" + Path(path).read_text()).split("\n>")[1:]
    return {entry.split()[0]: "".join(entry.splitlines()[1:]) for entry in entries}


def fasta_text(sequences):
    return "".join(f">{name}\n{sequence}\n" for name, sequence in sequences.items())


def random_protein(length, rng):
    return "".join(rng.choice(list(AMINO_ACIDS.letters[:20]), length, p=AMINO_ACIDS.frequencies[:20]))


def random_proteins(count, lengths, seed, prefix="random"):
    rng = np.random.default_rng(seed)
    return {f"{prefix}{n}": random_protein(rng.integers(*lengths), rng) for n in range(count)}


def mutate(sequence, share, rng):
    noise = random_protein(len(sequence), rng)
    return "".join(np.where(rng.random(len(sequence)) < share, list(noise), list(sequence)))


def hits(query, target, **options):
    return [hit for result in kinseek.search(query, target, **options) for hit in result.hits]


def table(query, target, columns=None, **options):
    stream = io.BytesIO()
    kinseek.search(query, target, **options).write(stream, format_output=columns)
    return stream.getvalue().decode()


def exported(database, **options):
    stream = io.BytesIO()
    database.export(stream, **options)
    return stream.getvalue().decode()


def strings(database, track=None):
    lines = exported(database, track=track).splitlines()
    return {header[1:].split()[0]: letters for header, letters in zip(lines[::2], lines[1::2], strict=True)}


def random_dna(length, rng):
    return np.frombuffer(b"ACGT", np.uint8)[rng.integers(4, size=length)].tobytes().decode()


def skewed_dna(length, gc, rng):
    return "".join(rng.choice(list("GCAT"), length, p=[gc / 2, gc / 2, (1 - gc) / 2, (1 - gc) / 2]))


def substituted(sequence, places, letters="ACGT"):
    """Each of these places gets another letter."""
    changed = list(sequence)
    for place in places:
        changed[place] = letters[(letters.index(changed[place]) + 1) % len(letters)]
    return "".join(changed)


def gene_for(protein, rng):
    codons = CodonTable.standard_dna_table.forward_table
    return "".join(rng.choice([codon for codon in codons if codons[codon] == residue]) for residue in protein)


def reverse_complement(bases):
    return bases[::-1].translate(str.maketrans("ACGT", "TGCA"))


def install(package, folder):
    """Install a package into a folder of its own, and return the environment that sees it."""
    flags = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", folder]
    subprocess.run([sys.executable, "-m", "pip", "install", *flags, package], check=True)
    return {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT / "tests")])}
