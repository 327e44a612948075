"""Time a backend's gapless scan on random proteins, in 10^12 cells a second."""

import argparse
import time

import numpy as np

from kinseek.config.choosing import choose_backend
from kinseek.config.resolving import resolve_settings
from kinseek.config.settings import SearchSettings
from kinseek.plugin import Segments, Workers, offsets_of
from kinseek.scoring.scheme import ScoringScheme
from kinseek_alphabets.protein import ProteinAlphabet

QUERY_LENGTHS = (60, 125, 250, 500, 1000, 2040, 4090)
QUERIES_PER_CALL = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="cuda")
    parser.add_argument("--targets", type=int, default=2_000_000)
    args = parser.parse_args()
    rng, scheme = np.random.default_rng(1), ScoringScheme.of(ProteinAlphabet(), SearchSettings())

    def random_segments(lengths: np.ndarray) -> Segments:
        return Segments((rng.integers(20, size=lengths.sum(), dtype=np.uint8),), offsets_of(lengths))

    targets = random_segments(rng.integers(100, 600, args.targets))
    kernels = choose_backend(resolve_settings({"backend": args.backend})).load(targets, scheme.tracks, Workers())
    bonuses = np.zeros(len(targets), np.uint16)
    for length in QUERY_LENGTHS:
        profiles, seconds = scheme.profiles(random_segments(np.full(QUERIES_PER_CALL, length))), []
        for _ in range(3):  # The first call compiles and uploads.
            start = time.perf_counter()
            kernels.top_gapless(profiles, bonuses=bonuses, keep=300, min_score=15, masked=True)
            seconds.append(time.perf_counter() - start)
        print(
            f"queries of {length}: {QUERIES_PER_CALL * length * targets.residue_count / min(seconds) / 1e12:.2f} TCUPS"
        )


if __name__ == "__main__":
    main()
