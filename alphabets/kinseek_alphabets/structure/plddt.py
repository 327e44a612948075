"""Predictors put their confidence, the pLDDT, where experiments have B-factors. This tells the two apart."""

import enum
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kinseek.jit import Array

if TYPE_CHECKING:
    from kinseek_alphabets.structure.atoms import Chain

FIELD = "plddt"
"""This field has a uint8 for each residue: 1 to 100, or 0 if it is unknown or the chain is not a prediction."""
_NEIGHBOUR_RADIUS = 12.0
"""A residue's burial is the number of C-alpha atoms within this many Angstrom of its own."""

_EXPERIMENT = re.compile(r"DIFFRACTION|NMR|MICROSCOPY|CRYSTALLOGRAPHY|SCATTERING", re.IGNORECASE)
_PREDICTION = re.compile(r"^(ALPHAFOLD|ESMFOLD)\b.*\bPREDICTION\b|^AF-\w+-F\d+-model|pLDDT", re.IGNORECASE)
_LOWEST, _LOWEST_MEAN = 5, 20
"""Predictors stay above these even in disorder, while well-ordered crystals go below."""
_UNFOLDED = 10
"""The mean burial is 7 in a predicted coil, 14 in a lone helix, and 25 in a domain."""
_MEANS, _NEEDED_CORRELATIONS = (50, 70, 90), (0.15, 0.0, -0.6)
"""The higher the values, the less must speak for pLDDT: B-factors that average 90 would not all stay under 100."""


class Origin(enum.Enum):
    """This is what a file's header says about where its coordinates come from."""

    UNKNOWN = enum.auto()
    EXPERIMENT = enum.auto()
    PREDICTION = enum.auto()

    @classmethod
    def of(cls, methods: str, *descriptions: str) -> "Origin":
        """Judge by the experimental methods, and else by the title or the names of ModelCIF's quality metrics."""
        if _EXPERIMENT.search(methods):
            return cls.EXPERIMENT
        return cls.PREDICTION if any(map(_PREDICTION.search, descriptions)) else cls.UNKNOWN


def from_bfactors(chains: "Sequence[Chain]", bfactors: Array, origin: Origin) -> Array:
    """Return the field for all chains of one file, whose `bfactors` are joined. The file is judged as a whole."""
    unknown = np.zeros(len(bfactors), np.uint8)
    if origin is Origin.EXPERIMENT or not 0 < (highest := bfactors.max()) <= 100:
        return unknown
    values = bfactors * 100 if highest <= 1 else bfactors
    if values.min() < (0 if origin is Origin.PREDICTION else _LOWEST) or values.mean() < _LOWEST_MEAN:
        return unknown
    # One value is a placeholder, and two are a mark, as of a design's fixed motif.
    if not ((values > values.min()) & (values < values.max())).any():
        return unknown
    if origin is Origin.UNKNOWN and not _behaves_like_plddt(chains, values):
        return unknown
    return np.rint(values).astype(np.uint8)


def _behaves_like_plddt(chains: "Sequence[Chain]", values: Array) -> bool:
    """pLDDT rises with burial, and B-factors fall. A chain with nothing buried is no experiment's."""
    from kinseek_alphabets.structure import crowding, models

    points = models.alpha_carbons(chains, chains[0].model)
    sample = crowding.evenly_spaced(len(points))
    burial = crowding.atoms_near(points[sample], points, _NEIGHBOUR_RADIUS)
    if len(points) > 3 * _UNFOLDED and burial.mean() < _UNFOLDED:
        return True
    burial, sampled = burial - burial.mean(), values[sample] - values[sample].mean()
    correlation = burial @ sampled / (math.sqrt((burial @ burial) * (sampled @ sampled)) or 1)
    standard_error = 1 / math.sqrt(len(sample))
    return bool(correlation - standard_error > np.interp(values.mean(), _MEANS, _NEEDED_CORRELATIONS))
