"""This prefilter serves targets that are profiles. It indexes them, and the queries look up their own k-mers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import Job, Option, Pairs, Prefilter, Profiles, SearchContext, split_by_size

_TASK_RESIDUES, _TASK_SEQUENCES = 1 << 19, 1 << 12
KMERS_PER_POSITION = Option(
    "kmers_per_position",
    int,
    None,
    "K-mers in the index for each position of a profile.  [default: those of a stored index, or 40]",
    minimum=1,
    maximum=400,
)
USUAL_KMERS = 40


def _codes_of_kmers(context: SearchContext) -> Array:
    if context.load_profiles is None or context.tracks[0].is_nucleotide:
        raise OptionError(f"the prefilter {ProfileKmerPrefilter.name} needs targets that are profiles of proteins")
    return np.flatnonzero(context.tracks[0].frequencies)


class ProfileKmerPrefilter(Prefilter):
    """For targets that are profiles: look up the queries' k-mers in an index of those that score well."""

    name = "profile-kmer"
    priority = 30
    indexes_profiles = True
    least_nats = 13
    options = stored_options = (KMERS_PER_POSITION,)
    kmers_per_position: int | None

    @classmethod
    def suits(cls, job: Job) -> bool:
        return cls.name in job.indexes

    def make_index(self, context: SearchContext, memory: int) -> tuple[Mapping[str, Any], Iterator[tuple[str, Array]]]:
        from kinseek_plugins.prefilters.profile_kmer import index

        codes, kmers = _codes_of_kmers(context), self.kmers_per_position or USUAL_KMERS
        assert context.load_profiles
        buckets = index.Buckets.of(context.targets.offsets)
        built = index.build(context.load_profiles().scores, buckets, codes, kmers, context.workers)
        return {"pattern": list(index.PATTERN), "k-mers per position": kmers}, iter(built._asdict().items())

    def prepare(self, context: SearchContext) -> None:
        from kinseek_plugins.prefilters.profile_kmer import index, search

        self._codes, stored = _codes_of_kmers(context), context.indexes.get(self.name)
        assert context.load_profiles
        if stored and self.kmers_per_position in (None, stored.parameters["k-mers per position"]):
            self._index = index.Index(**stored.arrays)
        else:
            self._index = index.Index(**dict(self.make_index(context, 0)[1]))
        self._buckets = index.Buckets.of(context.targets.offsets)
        profiles = context.load_profiles()
        self._model = search.Model(profiles.scores, profiles.gaps, search.gap_costs_by_value(profiles.GAP_UNIT))

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        from kinseek_plugins.prefilters.profile_kmer import search

        segments, (places, block_starts, kmer_starts) = profiles.segments, self._index
        blocks = range(self._buckets.block_count)
        # With few blocks, there must be more runs of sequences, or threads would be idle.
        residues = min(_TASK_RESIDUES, segments.residue_count * len(blocks) // (4 * context.workers.share))
        runs = split_by_size(np.arange(len(segments)), segments.lengths, max(residues, 1 << 16), _TASK_SEQUENCES)

        def search_run(run: Array) -> Array:
            sequences = search.Sequences.of(segments.slice(run[0], run[-1] + 1), self._codes)

            def search_block(number: int) -> Array:
                own_places = places[block_starts[number] : block_starts[number + 1]]
                buckets = self._buckets.block(number)
                targets, queries = search.passing_pairs(
                    self._model, buckets, own_places, kmer_starts[number], sequences
                )
                return run[queries] << 32 | targets

            return np.unique(np.concatenate(context.workers.map(search_block, blocks)))

        keys = np.concatenate(context.workers.map(search_run, runs))
        return Pairs(keys >> 32, keys & 0xFFFFFFFF, np.zeros_like(keys))
