"""This is the prefilter for nucleotides."""

from functools import partial

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, Job, Option, Pairs, Profiles, SearchContext
from kinseek_plugins.dna import word_choice
from kinseek_plugins.prefilters.gapless import scan
from kinseek_plugins.prefilters.kmer import KMER_LENGTH, SENSITIVITY
from kinseek_plugins.prefilters.ranking import ScoreRanked, for_queries, length_bonuses

DEGENERATE_SHARE, LONGEST_DEGENERATE_QUERY = 0.05, 1000
"""Words hold no ambiguity codes. A query up to this length is scanned if it has this share of them, apart from N."""
_SCANNED, _DEFAULT_WORD = -1, 0
WORD_SIZE = Option(
    "word_size",
    int,
    0,
    "For DNA, look only for matches with this many identical bases in a row, as megablast does; 0 takes spaced words.",
    minimum=0,
    maximum=35,  # Beyond this, the previous word on a diagonal would lie outside the window.
)


class WordPrefilter(ScoreRanked):
    """Exact spaced words, with their places: for nucleotides of any length."""

    name = "words"
    priority = 5
    batch_residues = 1 << 20
    seed_bytes = 8
    longest_query = 1 << 31
    options = (SENSITIVITY, KMER_LENGTH, WORD_SIZE)
    sensitivity: float
    kmer_length: int
    word_size: int

    @classmethod
    def suits(cls, job: Job) -> bool:
        return False

    def prepare(self, context: SearchContext) -> None:
        if 0 < self.kmer_length < 6:
            raise OptionError(f"-k is {self.kmer_length}, but must be at least 6 for nucleotides")
        if 0 < self.word_size < 8:
            raise OptionError(f"--word-size is {self.word_size}, but must be at least 8")
        if self.word_size and self.kmer_length:
            raise OptionError("-k and --word-size both choose the seeds; give one of them")
        spaced = word_choice.make_word(
            self.kmer_length or word_choice.word_length(word_choice.target_residues(context), self.sensitivity)
        )
        self._word = word_choice.make_sampled_word(self.word_size) if self.word_size else spaced
        self._shortest_usual_query = 3 * spaced.span + 2  # Two mismatches may leave a shorter one no room for it.
        word_choice.seeded_track(context)
        self._bonuses = length_bonuses(context)

    def _methods(self, profiles: Profiles, context: SearchContext) -> Array:
        """Return how each query is searched: _SCANNED, _DEFAULT_WORD, or the number of letters in its short word."""
        track, lengths = word_choice.seeded_track(context), profiles.lengths
        methods, shortest = np.full(len(profiles), _DEFAULT_WORD), word_choice.SHORTEST_SEEDED_QUERY
        short = lengths < self._shortest_usual_query
        if self.kmer_length:
            shortest = max(self._word.span, word_choice.min_window_score(context) // int(track.scores.max()) + 1)
        else:
            residues = word_choice.target_residues(context)
            methods[short] = word_choice.short_query_word_lengths(lengths[short], residues, self.sensitivity)
        codes = profiles.segments.codes[context.alphabet.seed_track] & CODE_BITS
        uncertain = np.flatnonzero(codes > 3)
        query_of = np.searchsorted(profiles.offsets, uncertain, "right") - 1
        degenerate = np.bincount(query_of, short[query_of] | (codes[uncertain] != track.wildcard_code), len(profiles))
        many = (degenerate >= np.where(short, 1, DEGENERATE_SHARE * lengths)) & (lengths <= LONGEST_DEGENERATE_QUERY)
        methods[(lengths < shortest) | many] = _SCANNED
        return methods

    def _select_by(self, method: int, context: SearchContext, profiles: Profiles) -> Pairs:
        from kinseek_plugins.dna import chaining, words

        if method == _SCANNED:
            return scan(profiles, context, self._bonuses, masked=False)
        if method == _DEFAULT_WORD:
            word, min_scores = self._word, np.full(len(profiles), word_choice.min_window_score(context))
        else:
            word, min_scores = (
                word_choice.make_short_query_word(method),
                word_choice.short_query_min_scores(profiles.lengths, context),
            )
        return words.find_seeds(
            profiles,
            context,
            word,
            min_scores,
            rank=lambda pairs: chaining.with_best_chains(profiles, pairs, context),
            cut=lambda pairs: pairs.best(self.ranks(pairs, context), context.max_seqs),
        )

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        methods = self._methods(profiles, context)
        return Pairs.join(
            [
                for_queries(profiles, methods == method, partial(self._select_by, method, context))
                for method in sorted(set(methods.tolist()))
            ]
        )
