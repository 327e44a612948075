"""These functions put scores on DIAMOND's scale, for pipelines that filter on fixed bit scores and E-values.

Its E-values are Karlin and Altschul's, with the correction for finite lengths by Park, Sheetlin and Spouge (2012).
"""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import GapCosts
from kinseek.plugin.matrices import builtin_name


class Gumbel(NamedTuple):
    """A chance alignment with a score has a length whose mean, variance and covariance are linear in that score."""

    lambda_: float
    k: float
    mean_slope: float
    mean_offset: float
    variance_slope: float
    variance_offset: float
    covariance_slope: float
    covariance_offset: float

    def bits(self, scores: Array) -> Array:
        return (self.lambda_ * scores - math.log(self.k)) / math.log(2)

    def evalues(self, scores: Array, query_lengths: Array, target_lengths: Array, residues: int) -> Array:
        """Return the E-values of raw scores, in a database of this many residues."""
        counts = np.empty(len(scores))
        _count_chance_hits(
            self, scores.astype(float), query_lengths.astype(float), target_lengths.astype(float), counts
        )
        return counts * residues / target_lengths


@cache
def known_parameters() -> dict[str, dict[GapCosts, Gumbel]]:
    """Return the parameters by matrix and by gap costs. A matrix's usual costs come first."""
    lines = Path(__file__).with_name("gumbel_parameters.txt").read_text().splitlines()
    known, ungapped_mean, ungapped_variance = dict[str, dict[GapCosts, Gumbel]](), 0.0, 0.0
    for matrix, opening, extension, *numbers in (line.split() for line in lines if not line.startswith("#")):
        lambda_, k, mean, variance, covariance = map(float, numbers)
        if opening == "-":
            known[matrix], ungapped_mean, ungapped_variance = {}, mean, variance
            continue
        gaps = GapCosts(int(opening) + int(extension), int(extension))
        slopes = ((ungapped_mean, mean), (ungapped_variance, variance), (ungapped_variance, covariance))
        lines_by_score = (each for ungapped, slope in slopes for each in (slope, 2 * gaps.open * (ungapped - slope)))
        known[matrix][gaps] = Gumbel(lambda_, k, *lines_by_score)
    return known


def parameters(matrix: object, gaps: GapCosts | None) -> Gumbel | None:
    """Return the parameters of a built-in matrix at these gap costs, if they are known."""
    if not (isinstance(matrix, str) and gaps):
        return None
    return known_parameters().get(builtin_name(matrix), {}).get(gaps)


def _room(length: float, mean: float, deviation: float) -> tuple[float, float]:
    """Return at how many places an alignment of a normally distributed length can start, and its chance to fit."""
    excess = (length - mean) / deviation
    fits = 0.5 * math.erfc(-excess / math.sqrt(2))
    return (length - mean) * fits + deviation * math.exp(-excess * excess / 2) / math.sqrt(2 * math.pi), fits


@kernel
def _count_chance_hits(
    gumbel: Gumbel, scores: Array, query_lengths: Array, target_lengths: Array, counts: Array
) -> None:
    for hit in range(len(scores)):
        score, least = scores[hit], 2 / gumbel.lambda_
        mean = gumbel.mean_slope * score + gumbel.mean_offset
        variance = max(least * gumbel.variance_slope, gumbel.variance_slope * score + gumbel.variance_offset)
        covariance = max(least * gumbel.covariance_slope, gumbel.covariance_slope * score + gumbel.covariance_offset)
        in_query, fits_query = _room(query_lengths[hit], mean, math.sqrt(variance))
        in_target, fits_target = _room(target_lengths[hit], mean, math.sqrt(variance))
        area = in_query * in_target + covariance * fits_query * fits_target
        counts[hit] = gumbel.k * area * math.exp(-gumbel.lambda_ * score)
