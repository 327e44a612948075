"""The built-in presets."""

from collections.abc import Mapping
from typing import Any, ClassVar

from kinseek.plugin import Preset

Options = Mapping[str, Any]


class Map(Preset):
    """For near-identical sequences; no gaps, no masking."""

    name = "map"
    values: ClassVar[Options] = {
        "prefilter": "kmer",
        "sensitivity": 2,
        "aligner": "ungapped",
        "mask": False,
        "comp_bias_corr": False,
    }


class Fast(Preset):
    """For large jobs and fairly close relatives."""

    name = "fast"
    values: ClassVar[Options] = {"prefilter": "sparse", "sensitivity": 2, "adjoining_orfs": False}
    defaults: ClassVar[Options] = {"aligner": "anchored"}

    def values_beside(self, given: Options) -> Options:
        asks_for_other_seeds = "sensitivity" in given or "kmer_length" in given
        return self.values if asks_for_other_seeds else {**self.values, "word_size": 28}


class LongReads(Preset):
    """For reads and contigs with frameshifts, against proteins."""

    name = "long-reads"
    values: ClassVar[Options] = {
        "prefilter": "sparse",
        "sensitivity": 2,
        "alt_ali": 0,
        "frameshift": 15,
        "range_culling": True,
        "top": 10,
    }
    defaults: ClassVar[Options] = {"aligner": "anchored"}


class Remote(Preset):
    """For the most distant relatives of proteins."""

    name = "remote"
    values: ClassVar[Options] = {"prefilter": "gapless", "profile_model": "context"}
