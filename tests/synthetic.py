"""Random profiles and targets for the kernel tests."""

import os
from dataclasses import dataclass

import numpy as np

import fake_cupy
from kinseek.plugin import MASK_BIT, MAX_LETTERS, GapCosts, Pairs, Profiles, Segments, Track, Workers, offsets_of
from kinseek_backends.cpu import CpuBackend
from kinseek_backends.cuda import CudaBackend, variants
from kinseek_backends.reference import ReferenceBackend

LETTERS = "XABCDEFGHIJKLMNOPQRSTUVWYZ012345"
WORKERS = Workers(2)
ALL_VARIANTS = bool(os.environ.get("KINSEEK_TEST_ALL_VARIANTS"))
SAMPLE_TILES = tuple(variants.Tile(*shape) for shape in ((4, 8), (4, 20), (4, 44), (8, 36), (8, 64)))
"""Compiling every tile takes minutes. These have both group sizes, the extremes, and odd and even numbers of chunks."""
if emulated := os.environ.get("KINSEEK_EMULATED_GPUS"):
    fake_cupy.install(*map(int, emulated.split(",")))
    if not ALL_VARIANTS:
        variants.TILES = SAMPLE_TILES
ON_GPU = bool(emulated) or os.environ.get("KINSEEK_TEST_BACKEND") == "cuda"
BACKEND = CudaBackend() if ON_GPU else CpuBackend()


def examples(count):
    """The emulator is slow."""
    return count // 5 if emulated else count


@dataclass
class Case:
    profiles: Profiles
    targets: Segments
    tracks: list
    gaps: GapCosts
    rng: np.random.Generator

    def both(self, method, *args, **options):
        kernels = (backend.load(self.targets, self.tracks, WORKERS) for backend in (BACKEND, ReferenceBackend()))
        return [getattr(each, method)(self.profiles, *args, **options) for each in kernels]

    def all_pairs(self):
        queries, targets = np.divmod(np.arange(len(self.profiles) * len(self.targets)), len(self.targets))
        return Pairs(queries, targets, self.rng.integers(0, 40, len(queries)))


def segments_of(sequences):
    codes = np.concatenate(sequences).astype(np.uint8)
    return Segments(tuple(map(np.ascontiguousarray, codes.T)), offsets_of([len(each) for each in sequences]))


def mutated(sequence, letters, rng):
    """A relative, with substitutions, insertions and deletions, short and long."""
    changed = np.where(
        rng.random(sequence.shape) < rng.choice([0, 0.3]), rng.integers(0, letters, sequence.shape), sequence
    )
    for _ in range(rng.integers(4)):
        at, size = rng.integers(len(changed)), rng.choice([1, 2, 5, 40])
        extra = rng.integers(0, letters, (size, sequence.shape[1]))
        changed = (
            np.insert(changed, at, extra, axis=0)
            if rng.random() < 0.5
            else np.delete(changed, np.s_[at + 1 : at + 1 + size], axis=0)
        )
    return changed


def make_case(seed, query_lengths, target_lengths, track_count=1, letters=32, match=5, mismatch=-4, gaps=(11, 1)):
    rng = np.random.default_rng(seed)
    tracks = [Track(f"t{n}", LETTERS[:letters], np.eye(letters)) for n in range(track_count)]
    queries = [rng.integers(0, letters, (length, track_count)) for length in query_lengths]
    targets = [rng.integers(0, letters, (length, track_count)) for length in target_lengths]
    targets += [mutated(query, letters, rng) for query in queries for _ in range(2)]
    targets += targets[-2:]
    targets = [target | MASK_BIT * (rng.random(target.shape) < 0.1) for target in targets]
    own = np.concatenate(queries)
    scores = rng.integers(mismatch // track_count + (mismatch < -100), 2, (len(own), track_count, MAX_LETTERS))
    np.put_along_axis(scores, own[:, :, None], match // track_count, axis=2)
    return Case(
        Profiles(scores.astype(np.int8), segments_of(queries)), segments_of(targets), tracks, GapCosts(*gaps), rng
    )
