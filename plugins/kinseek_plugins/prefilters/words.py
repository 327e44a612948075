"""The prefilter for nucleotides."""

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import Job, Pairs, Profiles, SearchContext
from kinseek_plugins import words
from kinseek_plugins.prefilters.gapless import scan
from kinseek_plugins.prefilters.kmer import KMER_LENGTH, SENSITIVITY
from kinseek_plugins.prefilters.ranking import ScoreRanked, for_queries, length_bonuses


class WordPrefilter(ScoreRanked):
    """Exact spaced words, with their places: for nucleotides of any length."""

    name = "words"
    priority = 5
    batch_residues = 1 << 20
    longest_query = 1 << 31
    options = (SENSITIVITY, KMER_LENGTH)
    sensitivity: float
    kmer_length: int

    @classmethod
    def suits(cls, job: Job) -> bool:
        return False

    def prepare(self, context: SearchContext) -> None:
        if 0 < self.kmer_length < 6:
            raise OptionError(f"-k is {self.kmer_length}, but must be at least 6 for nucleotides")
        self._word = words.make_word(
            self.kmer_length or words.word_length(words.target_residues(context), self.sensitivity)
        )
        self._shortest = max(self._word.span, words.bar(context) // int(words.seeded_track(context).scores.max()) + 1)
        self._bonuses = length_bonuses(context)

    def ranks(self, pairs: Pairs, context: SearchContext) -> Array:
        """Seeds are thinned, so their reach tells more about a long match than their number or best score does."""
        ranks = super().ranks(pairs, context)
        if pairs.seeds and len(seeded := np.flatnonzero(np.diff(pairs.seeds.offsets))):
            starts = pairs.seeds.offsets[seeded]
            moves = np.diff(pairs.seeds.positions[:, 0] // words.WINDOW, prepend=0) != 0
            moves[starts] = True
            ranks[seeded] = np.add.reduceat(moves, starts, dtype=np.int64) << 16 | pairs.scores[seeded]
        return ranks

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        pairs, too_short = words.find_seeds(profiles, context, self._word), profiles.lengths < self._shortest
        pairs = pairs.take(np.flatnonzero(~too_short[pairs.queries]))
        pairs = pairs.best(self.ranks(pairs, context), context.max_seqs)
        return Pairs.join(
            [pairs, for_queries(profiles, too_short, lambda some: scan(some, context, self._bonuses, masked=False))]
        )
