"""Bit scores beside the peers'."""

from itertools import islice

import numpy as np

from harness import Bench
from sets import make_sequence_sets, read_fasta, write_fasta

STRONG_BITS = 100


def _best_bits(bench: Bench, command: str) -> dict[tuple[str, str], list[float]]:
    """Run a search that writes two ids and some scores to bits.m8, and keep each pair's first line."""
    bench.time(command)
    rows = [line.split() for line in (bench.work / "bits.m8").read_text().splitlines()]
    return {(row[0], row[1]): [float(value) for value in row[2:]] for row in reversed(rows)}


def bits(bench: Bench) -> None:
    """100 proteins of uniprot against a quarter of it."""
    make_sequence_sets(bench.data, bench.work)
    proteins = list(read_fasta(bench.work / "uniprot.fasta"))
    write_fasta(bench.work / "bits_queries.fasta", islice(proteins, 7, None, 200))
    write_fasta(bench.work / "bits_targets.fasta", islice(proteins, 0, None, 4))
    files = "bits_queries.fasta bits_targets.fasta"
    ours = _best_bits(bench, f"kinseek search {files} -o bits.m8 --format-output query,target,bits,mmseqs_bits")
    peers = {}
    if bench.has("mmseqs"):
        command = f"mmseqs easy-search {files} bits.m8 tmp -s 4 --format-output query,target,bits"
        peers["MMseqs2"] = _best_bits(bench, command)
    if bench.has("blastp"):
        command = "blastp -query bits_queries.fasta -subject bits_targets.fasta -out bits.m8 -outfmt 6 -evalue 1e-9"
        peers["blastp"] = {pair: values[-1:] for pair, values in _best_bits(bench, command).items()}
    rows = []
    for peer, theirs in peers.items():
        ratios = np.array(
            [np.divide(ours[pair], value) for pair, (value,) in theirs.items() if pair in ours and value > STRONG_BITS]
        )
        quantiles = np.quantile(ratios, [0.5, 0.05, 0.95], axis=0).T
        rows.append(
            [peer, f"{len(ratios):,}", *(f"{mid:.3f} ({low:.2f} to {high:.2f})" for mid, low, high in quantiles)]
        )
    bench.publish("bits", ["Peer", "Pairs", "`bits`", "`mmseqs_bits`"], rows)
