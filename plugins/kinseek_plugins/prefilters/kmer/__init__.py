"""The k-mer prefilter looks up similar spaced k-mers, in an index that keeps the context of each occurrence."""

import copy
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import Option, Pairs, Prefilter, Profiles, SearchContext, StoredIndex, Track
from kinseek_plugins.prefilters.gapless import scan
from kinseek_plugins.prefilters.kmer import seeds
from kinseek_plugins.prefilters.kmer.thresholds import (
    EXACT_ONLY,
    Levels,
    Surcharged,
    Thresholds,
    surcharged_thresholds,
    thresholds_for,
)
from kinseek_plugins.prefilters.ranking import (
    ENOUGH_PLAIN_RESIDUES,
    ScoreRanked,
    for_queries,
    length_bonuses,
    needs_unmasked_targets,
)

if TYPE_CHECKING:
    from kinseek_plugins.prefilters.kmer import index
    from kinseek_plugins.prefilters.kmer.background import Background

_log = logging.getLogger("kinseek")
_TYPICAL_RESIDUES = 1 << 23
_MOST_KNOWN_THRESHOLDS = 100
_SECOND_TRACK = "second track"
_SHORTEST_SEEDED_REPEAT = 100
"""A shorter query that is tiny or mostly repeats scans all targets. A longer one scans only their masked parts."""
_MORE_FOR_REPEATS = 2.5
"""Such a query has few seeds, so its sensitivity is this much higher."""
_LEAST_FOR_PEPTIDES = 4.0
"""Peptides that do not scan have at least this sensitivity."""
_FEWEST_SEEDS = 4
"""A query with fewer seeds that reach their surcharges, such as one long helix, scans all targets."""
SENSITIVITY = Option(
    "sensitivity",
    float,
    5.7,
    "From 1, the fastest, to 9.5. Chooses the k-mer prefilter.",
    short="-s",
    minimum=1,
    maximum=9.5,
)
KMER_LENGTH = Option(
    "kmer_length",
    int,
    0,
    "Letters in a k-mer; 0 chooses from the targets' size.",
    short="-k",
    minimum=0,
    maximum=seeds.LONGEST_KMER,
)


def _target_residues(context: SearchContext) -> int:
    return _TYPICAL_RESIDUES if context.pairwise else context.place.whole_residues


class KmerPrefilter(ScoreRanked):
    """Look up similar k-mers in an index: many times faster on large jobs, and less sensitive."""

    name = "kmer"
    priority = 10
    batch_residues = 1 << 17
    batch_growth = 4
    options = (
        SENSITIVITY,
        KMER_LENGTH,
        Option("exact_kmer_matching", bool, False, "Look up only the query's own k-mers."),
        Option(
            "scan_peptides",
            bool,
            True,
            f"A query under {ENOUGH_PLAIN_RESIDUES} residues has few k-mers, so it scans all targets.",
        ),
        Option("start_sens", float, 4.0, "The first sensitivity of --sens-steps.", minimum=1, maximum=9.5),
        Option(
            "sens_steps",
            int,
            1,
            "Search in this many steps up to -s, each for the queries without a hit.",
            minimum=1,
            maximum=20,
        ),
    )
    stored_options = (KMER_LENGTH,)
    select_options = tuple(option for option in options if option is not KMER_LENGTH)
    window: ClassVar[int] = 1
    """One seed in this many is indexed."""
    levels: ClassVar[Levels] = Levels(
        [
            (1.0, 0.1, 10.8, 5.0),
            (4.0, 4, 9.2, 4.0),
            (5.7, 16, 8.6, 3.5),
            (7.5, 60, 7.9, 3.0),
            (8.5, 120, 7.3, 2.5),
            (9.5, 300, 6.7, 2.0),
        ],
        buckets=20**4,
    )
    has_surcharges: ClassVar[bool] = True
    """Surcharges take the place of `levels` if the alphabet has a sample of unrelated records; see `background`."""
    sensitivity: float
    kmer_length: int
    exact_kmer_matching: bool
    scan_peptides: bool
    start_sens: float
    sens_steps: int

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        self._warnings: set[str] = set()  # Shared with the copies that search shards.
        if self.sens_steps > 1 and self.start_sens > self.sensitivity:
            raise OptionError(f"--start-sens ({self.start_sens}) must not be above -s ({self.sensitivity})")

    def _radix(self, track: Track) -> int:
        return len(seeds.real_codes(track))

    def _make_seed(self, track: Track, k: int, mask: bool, classes: Array) -> seeds.Seed:
        return seeds.make_seed(track, k, mask, classes)

    def _index_parameters(self, context: SearchContext) -> dict[str, Any]:
        """Return what shapes the index.

        It comes from the alphabet's own matrix, so one index serves every --sub-mat.
        """
        track = context.alphabet.tracks[context.alphabet.seed_track]
        entries = _target_residues(context) // self.window
        k = self.kmer_length or seeds.default_kmer(self._radix(track), entries)
        if k < 3:
            raise OptionError(f"-k is {k}, but must be at least 3, or 0 to choose it")
        parameters = {"version": 1, "track": track.name, "k": k, "mask": context.mask}
        others = [other.name for other in context.alphabet.tracks if other is not track]
        if others and self.has_surcharges and context.alphabet.unrelated_records():
            return parameters | {"version": 2, _SECOND_TRACK: others[0]}
        return parameters

    def _second_track(self, context: SearchContext, stored: StoredIndex | None) -> seeds.SecondTrack | None:
        if not (name := (stored.parameters if stored else self._index_parameters(context)).get(_SECOND_TRACK)):
            return None
        number = [track.name for track in context.tracks].index(name)
        classes = stored.arrays["second classes"] if stored else seeds.context_classes(context.alphabet.tracks[number])
        return seeds.SecondTrack(number, classes)

    def _span(self, context: SearchContext) -> range:
        """Return the target residues whose seeds this prefilter looks at."""
        return context.place.span

    def _build(
        self, context: SearchContext, seed: seeds.Seed, most_residues: int | None = None
    ) -> "Iterator[index.Volume]":
        from kinseek_plugins.prefilters.kmer import index

        codes, offsets = context.targets.codes[context.alphabet.seed_track], context.targets.offsets
        second = self._second_track(context, None)
        letters = (context.targets.codes[second.number], second.classes) if second else None
        return index.build_volumes(codes, offsets, seed, context.workers, self._span(context), most_residues, letters)

    def make_index(self, context: SearchContext, memory: int) -> tuple[Mapping[str, Any], Iterator[tuple[str, Array]]]:
        from kinseek_plugins.prefilters.kmer import index

        parameters, track = self._index_parameters(context), context.alphabet.tracks[context.alphabet.seed_track]
        classes = seeds.context_classes(track)
        seed = self._make_seed(track, parameters["k"], context.mask, classes)

        def arrays() -> Iterator[tuple[str, Array]]:
            yield "classes", classes
            if second := self._second_track(context, None):
                yield "second classes", second.classes
            numbers = count()  # `enumerate` would hold on to a volume while the next is built.
            for volume in self._build(context, seed, int(memory / (index.ENTRY_BYTES / self.window + 1))):
                yield from zip(map(f"{next(numbers)}/{{}}".format, volume._fields), volume, strict=True)
                del volume

        return parameters, arrays()

    def _usable_index(self, context: SearchContext) -> StoredIndex | None:
        if not (stored := context.indexes.get(self.name)):
            return None
        wanted, made = self._index_parameters(context), stored.parameters
        wanted["k"] = self.kmer_length or made.get("k")
        if made.get("version") == 1:  # It has the seeded track alone, which serves any alphabet.
            wanted |= {"version": 1, _SECOND_TRACK: None}
        names = [name for name in {**made, **wanted} if made.get(name) != wanted.get(name)]
        unlike = ", ".join(f"{name} {made.get(name)}, not {wanted.get(name)}" for name in names)
        if unlike and unlike not in self._warnings:
            self._warnings.add(unlike)
            _log.warning(
                "the database's k-mer index is not used, as it was made with %s; building one in memory", unlike
            )
        return None if unlike else stored

    def shard_residues(self, context: SearchContext, memory: int) -> int:
        from kinseek_plugins.prefilters.kmer import index

        residues = int(memory / (index.ENTRY_BYTES / self.window + len(context.tracks)))
        volume = index.volume_residues(self.window)
        # A stored volume is read in order, so its pages can come and go.
        return max(1, residues // volume) * volume if self._usable_index(context) else residues

    def prepare(self, context: SearchContext) -> None:
        from kinseek_plugins.prefilters.kmer import index
        from kinseek_plugins.prefilters.kmer.background import Background
        from kinseek_plugins.prefilters.kmer.masked_parts import MaskedParts
        from kinseek_plugins.prefilters.kmer.search import IndexSearch

        seeded, stored = context.alphabet.seed_track, self._usable_index(context)
        track, k = (
            context.alphabet.tracks[seeded],
            (stored.parameters if stored else self._index_parameters(context))["k"],
        )
        classes = stored.arrays["classes"] if stored else seeds.context_classes(track)
        seed = self._make_seed(track, k, context.mask, classes)
        volumes = (
            index.stored_volumes(stored.arrays, self._span(context)) if stored else list(self._build(context, seed))
        )
        _log.debug("k-mer index: k %d, %s", k, "mapped from the database" if stored else "built in memory")
        self._search = IndexSearch(
            volumes, seed, classes, seeded, length_bonuses(context), self._second_track(context, stored)
        )
        self._masked_parts = MaskedParts()
        self._known_thresholds: dict[tuple[float, Track, bool], Thresholds] = {}
        self._background = Background.of(context, seed, self._search.second) if self.has_surcharges else None

    def score_error(self, context: SearchContext) -> int:
        return 0

    def steps(self) -> Sequence[Prefilter]:
        if self.sens_steps == 1:
            return [self]
        earlier = [copy.copy(self) for _ in range(self.sens_steps - 1)]
        for step, sensitivity in zip(
            earlier, np.linspace(self.start_sens, self.sensitivity, self.sens_steps), strict=False
        ):
            step.sensitivity = float(sensitivity)
        return [*earlier, self]

    def _thresholds(self, context: SearchContext, more_sensitivity: float = 0) -> Thresholds:
        search, sensitivity = self._search, self.sensitivity + more_sensitivity
        track, exact = context.tracks[search.seeded], self.exact_kmer_matching
        if self._background:
            return surcharged_thresholds(sensitivity, _target_residues(context), track, search.seed, exact)
        key, known = (sensitivity, track, exact), self._known_thresholds
        if not (thresholds := known.get(key)):
            if len(known) > _MOST_KNOWN_THRESHOLDS:
                known.clear()
            thresholds = known[key] = thresholds_for(sensitivity, self.levels, track, search.seed, exact)
        return thresholds

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        if self._background:
            return self._select_with_surcharges(self._background, profiles, context)
        search, thresholds = self._search, self._thresholds(context)
        unseedable = needs_unmasked_targets(profiles)
        peptides = unseedable & (profiles.lengths < ENOUGH_PLAIN_RESIDUES) & (not self.scan_peptides)
        scanned = unseedable & ~peptides & ((profiles.lengths < _SHORTEST_SEEDED_REPEAT) | context.pairwise)

        def search_peptides(some: Profiles) -> Pairs:
            more = max(0, _LEAST_FOR_PEPTIDES - self.sensitivity)
            return search.select(some, replace(context, mask=False), self._thresholds(context, more))

        def search_repeats(some: Profiles) -> Pairs:
            seeded = search.select(some, replace(context, mask=False), self._thresholds(context, _MORE_FOR_REPEATS))
            return search.best([seeded, self._masked_parts.scan(some, context, search.bonuses)], context.max_seqs)

        return Pairs.join(
            [
                for_queries(profiles, ~unseedable, lambda some: search.select(some, context, thresholds)),
                for_queries(profiles, unseedable & ~scanned & ~peptides, search_repeats),
                for_queries(profiles, peptides, search_peptides),
                for_queries(profiles, scanned, lambda some: scan(some, context, search.bonuses, masked=False)),
            ]
        )

    def _select_with_surcharges(self, background: "Background", profiles: Profiles, context: SearchContext) -> Pairs:
        search, thresholds = self._search, self._thresholds(context)
        surcharges = background.surcharges(profiles)
        # At any sensitivity, a query must find its copies.
        lenient, strict = self._thresholds(context, math.inf), self._thresholds(context, -math.inf)
        own_kmer = -EXACT_ONLY if self.exact_kmer_matching else lenient.kmer
        counts = background.count_seeds(profiles, surcharges, own_kmer, strict.context)
        repetitive = needs_unmasked_targets(profiles)
        unmasked = repetitive | (not context.mask)
        scanned = (counts < _FEWEST_SEEDS) | (repetitive & (profiles.lengths < _SHORTEST_SEEDED_REPEAT))

        def select(chosen: Array, mask: bool) -> list[Pairs]:
            raised = Surcharged(surcharges[np.repeat(chosen & ~scanned, profiles.lengths)], own_kmer)
            seeded = partial(
                search.select, context=replace(context, mask=mask), thresholds=thresholds._replace(raised=raised)
            )
            scanning = partial(scan, context=context, bonuses=search.bonuses, masked=mask)
            return [for_queries(profiles, chosen & ~scanned, seeded), for_queries(profiles, chosen & scanned, scanning)]

        return Pairs.join([*select(~unmasked, True), *select(unmasked, False)])
