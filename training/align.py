"""Step 1: align the proteins that the context model learns from: align.py DATA WORK.

DATA holds uniprot20k.fasta.gz, scope40_aa.fasta.gz and scope40_3di.fasta.gz; docs/benchmarks.md names their sources.
"""

import argparse
import gzip
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import kinseek

COLUMNS = "query,target,qstart,tstart,cigar,fident,evalue"
REDUNDANT_IDENTITY = 0.6
LONGEST_PROTEIN = 2000


def read_fasta(path: Path) -> Iterator[tuple[str, str]]:
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    for entry in f"\n{content.decode()}".split("\n>")[1:]:
        header, _, body = entry.partition("\n")
        yield header, "".join(body.split()).upper()


def write_fasta(path: Path, records: Iterable[tuple[str, str]]) -> None:
    path.write_text("".join(f">{header}\n{letters}\n" for header, letters in records))


def fold_number(family: str) -> int:
    """Return the CRC-32 of the fold's name, such as a.1 for the family a.1.1.2. Odd folds are never trained on."""
    return zlib.crc32(".".join(family.split(".")[:2]).encode())


def align_domains(data: Path, work: Path) -> None:
    """Align the SCOPe domains of the even folds by structure and sequence."""
    tracks = {track: work / f"scope.{track}.fasta" for track in ("3di", "aa")}
    for track, path in tracks.items():
        records = read_fasta(data / f"scope40_{track}.fasta.gz")
        write_fasta(path, (record for record in records if fold_number(record[0].split()[1]) % 2 == 0))
    domains = kinseek.Database.create(work / "scope.h5", tracks=tracks)
    hits = kinseek.search(domains, domains, alphabet="3di+aa", evalue=10, max_seqs=400)
    hits.write(work / "scope.tsv", format_output=COLUMNS)


def align_proteins(data: Path, work: Path) -> None:
    """Search the UniProt proteins against each other in three rounds, after dropping the redundant ones."""
    records = read_fasta(data / "uniprot20k.fasta.gz")
    proteins = {header.split()[0]: letters for header, letters in records if len(letters) <= LONGEST_PROTEIN}
    with kinseek.cluster(proteins, min_seq_id=REDUNDANT_IDENTITY, coverage=0.8, cov_mode=1) as clusters:
        kept = [cluster.representative for cluster in clusters]
    write_fasta(path := work / "uniprot.aa.fasta", ((name, proteins[name]) for name in kept))
    hits = kinseek.search(path, path, prefilter="kmer", sensitivity=8.5, num_iterations=3, evalue=0.01, max_seqs=200)
    hits.write(work / "uniprot.tsv", format_output=COLUMNS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    align_domains(arguments.data, arguments.work)
    align_proteins(arguments.data, arguments.work)


if __name__ == "__main__":
    main()
