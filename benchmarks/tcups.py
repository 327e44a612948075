"""Time a backend's gapless scan on random proteins of real lengths, in 10^12 useful cells a second."""

import argparse
import time

import numpy as np

from kinseek.config.choosing import choose_backend
from kinseek.config.resolving import resolve_settings
from kinseek.config.settings import SearchSettings
from kinseek.jit import Array
from kinseek.plugin import Segments, Workers, offsets_of
from kinseek.scoring.scheme import ScoringScheme
from kinseek_alphabets.protein import ProteinAlphabet
from made_up import real_lengths

SINGLE_LENGTHS = (71, 189, 345, 583, 1188)
"""These are the percentiles 5, 25, 50, 75 and 95 of real lengths."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="cuda")
    parser.add_argument("--device-memory", help="A limit below the targets' size times the streaming.")
    parser.add_argument("--targets", type=int, default=2_000_000)
    parser.add_argument("--queries", type=int, default=50)
    args = parser.parse_args()
    rng, scheme = np.random.default_rng(1), ScoringScheme.of(ProteinAlphabet(), SearchSettings())

    def random_segments(lengths: Array) -> Segments:
        return Segments((rng.integers(20, size=lengths.sum(), dtype=np.uint8),), offsets_of(lengths))

    targets = random_segments(real_lengths(args.targets, rng))
    backend = choose_backend(resolve_settings({"backend": args.backend, "device_memory": args.device_memory}))
    kernels, bonuses = backend.load(targets, scheme.tracks, Workers()), np.zeros(len(targets), np.uint16)
    bonuses.flags.writeable = False
    calls = {f"1 of {length}": np.array([length]) for length in SINGLE_LENGTHS}
    calls[f"{args.queries} of real lengths"] = real_lengths(args.queries, rng)
    print(f"{len(targets):,} targets have {targets.residue_count:,} residues. A first call may compile and upload.\n")
    print("| Queries | First call, s | Best of two more, s | TCUPS |\n|---|---|---|---|")
    for name, lengths in calls.items():
        profiles, seconds = scheme.profiles(random_segments(lengths)), []
        for _ in range(3):
            start = time.perf_counter()
            kernels.top_gapless(profiles, bonuses=bonuses, keep=300, min_score=15, masked=True)
            seconds.append(time.perf_counter() - start)
        best = min(seconds[1:])
        speed = lengths.sum() * targets.residue_count / best / 1e12
        print(f"| {name} | {seconds[0]:.3f} | {best:.3f} | {speed:.3g} |", flush=True)


if __name__ == "__main__":
    main()
