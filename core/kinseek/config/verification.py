"""Compare two backends on a small made-up search. They must agree exactly."""

from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from kinseek.base.cache import cached
from kinseek.base.errors import PluginError, error_reason
from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MASK_BIT, Backend, GapCosts, Pairs, Profiles, Segments, Track, Workers, offsets_of


def _answers(backend: Backend) -> Iterator[tuple[str, Array]]:
    """Yield every array that the kernels give, with one and two tracks, and with scores beyond 8 and 16 bits."""
    rng = np.random.default_rng(1)
    for track_count, match in ((1, 5), (2, 3), (1, 62)):
        tracks = [Track(f"t{number}", "XABCDEFGHIJK", np.eye(12)) for number in range(track_count)]
        offsets = offsets_of([1, 2, 31, 64, 65, 200, 600])
        queries = Segments(tuple(rng.integers(12, size=offsets[-1], dtype=np.uint8) for _ in tracks), offsets)
        scores = rng.integers(-5, 2, (offsets[-1], track_count, CODE_BITS + 1), np.int8)
        np.put_along_axis(scores, np.stack(queries.codes, axis=1)[:, :, None], match, axis=2)
        cuts = np.unique([0, 3, 4, 150, 151, 360, offsets[-1] - 2])
        targets = Segments(tuple(np.delete(codes, [200, 201]) for codes in queries.codes), cuts)
        targets.codes[0][::7] |= MASK_BIT
        profiles, pairs, gaps = Profiles(scores, queries), Pairs.all(len(queries), len(targets)), GapCosts(7, 2)
        bonuses = rng.integers(99, size=len(targets), dtype=np.uint16)
        with Workers(2) as workers:
            kernels = backend.load(targets, tracks, workers)
            results = {
                f"top_gapless, masked={masked}": kernels.top_gapless(
                    profiles, bonuses=bonuses, keep=3, min_score=4, masked=masked
                )
                for masked in (False, True)
            } | {"align": kernels.align(profiles, pairs, gaps, np.full(len(pairs), 9))}
            yield "score", kernels.score(profiles, pairs, gaps)
        for name, result in results.items():
            yield from ((f"{name}: {field.name}", getattr(result, field.name)) for field in fields(result))


def first_difference(tested: Backend, trusted: Backend) -> str | None:
    """Return the name of the first result in which the backends differ, or None."""
    answers = zip(_answers(tested), _answers(trusted), strict=True)
    return next((name for (name, found), (_, expected) in answers if not np.array_equal(found, expected)), None)


def failure_of(backend: Backend, trusted: Backend) -> str | None:
    """Return why a backend must not be used. Only a pass is remembered, as a failure may be mended."""

    def check() -> bytes:
        if difference := first_difference(backend, trusted):
            raise PluginError(f"its results differ from the {trusted.name} backend's in a test search ({difference})")
        return b"passed"

    try:
        cached("verified", f"{backend.name} {backend.identity()}".encode(), check)
    except Exception as error:  # A driver can fail in any way, and none of them may end a search that can go on.
        return error_reason(error)
    return None
