"""A `Completion` turns the hits of ORFs into those that are reported. Start reading at `of`."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.config.settings import SearchSettings
from kinseek.engine import selection
from kinseek.engine.alignment import AlignmentStage
from kinseek.engine.batches import QueryBatch
from kinseek.engine.hits.hit_side import distinct_indices
from kinseek.engine.hits.table import Table
from kinseek.engine.profile_making import ProfileMaker
from kinseek.engine.translation import short_queries, short_segments
from kinseek.jit import Array
from kinseek.plugin import Aligner, Alphabet, Pairs, SearchContext, Segments
from kinseek.plugin.sorting import lexical_order
from kinseek.store.context import with_targets

_TRIALS = "trials"
"""Between the steps, a table has this value: the number of pairs that each hit's E-value counts."""
_TASK_RESIDUES = 1 << 18
"""Profiles are made for this many residues at a time."""


def check_translation(alphabet: Alphabet, settings: SearchSettings, sides: Collection[Collection[str]]) -> None:
    """Refuse options that cannot take effect. `sides` has the fields of the queries, and those of the targets."""
    if settings.through_stops and settings.plugin_options.get("orf_start_mode", 1) != 1:
        raise OptionError("--through-stops 1 needs --orf-start-mode 1")
    if not settings.frameshift:
        return
    flag = "--frameshift" if "frameshift" in settings.given else f"--preset {settings.preset}"
    if alphabet.codon_table() is None or sum("nt" in fields for fields in sides) != 1:
        raise OptionError(f"{flag} needs proteins on one side, and on the other DNA whose ORFs may start at any codon")
    if settings.num_iterations > 1:
        raise OptionError(f"{flag} does not apply to --num-iterations")


class Seeding(NamedTuple):
    """The ORFs are searched with these, in place of the search's own."""

    settings: SearchSettings
    aligner: Aligner
    queries: QueryBatch


@dataclass(frozen=True, eq=False)
class Completion:
    """This serves one batch of queries. If neither side is translated, it changes nothing."""

    stage: AlignmentStage
    profile_maker: ProfileMaker
    queries: QueryBatch
    may_hit_any_target: bool
    all_targets_count: bool
    """This is false if the hits of some targets outrank no others."""

    @property
    def _context(self) -> SearchContext:
        return self.stage.context

    @property
    def _is_translated(self) -> bool:
        alphabet, sides = self._context.alphabet, (self.queries.segments, self._context.targets)
        has_steps = alphabet.shortest_segment or alphabet.codon_table() is not None
        return bool(has_steps and any(side.origins for side in sides))

    @property
    def _reads_through(self) -> bool:
        return self.stage.settings.reads_through_stops and self._context.alphabet.codon_table() is not None

    def seeding(self) -> Seeding:
        """Return how to search the ORFs, so that the parts of a passing hit are kept."""
        settings, aligner, queries = self.stage.settings, self.stage.aligner, self.queries
        if settings.frameshift:
            from kinseek.engine.translation import frameshifts
            from kinseek.engine.translation.seed_pieces import SeedPieces

            count = len(queries.segments if self._context.pairwise else self._context.targets)
            return Seeding(
                replace(settings.without_filters(), evalue=max(settings.evalue, frameshifts.SEED_EVALUE)),
                # The seeds are those of a pair's best match, so only its own aligner finds further ones.
                SeedPieces(aligner) if settings.plugin_options.get("alt_ali") == 0 else aligner,
                queries._replace(trials=lambda indices, _: np.full(len(indices), count)),
            )
        if self._is_translated and self._reads_through and (settings.coverage or settings.min_aln_len):
            settings = replace(settings.without_filters(), min_seq_id=settings.min_seq_id)
        return Seeding(settings, aligner, queries)

    def of(self, table: Table) -> Table:
        """Return the hits that pass the filters, given those of a search as `seeding` asks for."""
        if not self._is_translated:
            return table
        settings = self.stage.settings
        table.values[_TRIALS] = self.queries.trials(table.query.indices, table.target.indices)
        table = self._with_short_queries(table)
        if settings.frameshift and len(table):
            table = self._across_frames(table)
        elif self._reads_through:
            table = self._through_stops(table)
        table = selection.passing_hits(table, settings)
        if settings.adjoining_orfs and self._context.alphabet.shortest_segment and not settings.frameshift:
            table = short_segments.with_adjoining_hits(
                table, table.values[_TRIALS], settings.evalue, self._context, self._passing
            )
        del table.values[_TRIALS]
        return table

    def _aligned(
        self,
        segments: Segments,
        indices: Array,
        targets: Segments,
        pairs: Pairs,
        trials: Array,
        to_beat: Array | int = 0,
    ) -> Table:
        """Align the chosen ones of these query segments with these target segments, by pairs among those."""
        context = self._context if targets is self._context.targets else with_targets(self._context, targets)
        settings = self.stage.settings.without_filters()
        batch = QueryBatch(self.queries.encoded, segments, lambda *_: trials)
        profiles = self.profile_maker.of_records(batch.encoded, segments, indices)
        found = replace(self.stage, context=context, settings=settings).align(batch, indices, profiles, pairs, to_beat)
        found.values[_TRIALS] = trials[found.alignments.pairs]
        return found

    def _passing(self, segments: Segments, indices: Array, targets: Segments, pairs: Pairs, trials: Array) -> Table:
        return selection.passing_hits(self._aligned(segments, indices, targets, pairs, trials), self.stage.settings)

    def _with_short_queries(self, table: Table) -> Table:
        """Add the hits of peptides in the targets' short ORFs, which then count as trials too."""
        context, settings, (encoded, segments, *_) = self._context, self.stage.settings, self.queries
        indices = np.flatnonzero(segments.lengths < context.alphabet.short_query)
        if segments.origins or context.pairwise or not self.may_hit_any_target or not len(indices):
            return table
        profiles = self.profile_maker.of_records(encoded, segments, indices)

        def search(records: range) -> tuple[Table, int]:
            short = short_queries.short_targets(self.stage.targets, records, context.alphabet, settings)
            pairs = short_queries.candidates(profiles, short, context, settings.evalue)
            trials = np.full(len(pairs), len(context.targets))
            found = self._aligned(segments, indices, short if len(short) else context.targets, pairs, trials)
            return found, len(short)

        found, counts = zip(*context.workers.map(search, short_queries.parts_of(self.stage.targets)), strict=True)
        more = selection.rank_hits(Table.join(found), context.max_seqs, None)[0]
        table = Table.join([table, more.take(selection.new_rows(more, table))])
        factors = np.where(np.isin(table.query.indices, indices), 1 + sum(counts) / len(context.targets), 1)
        table.values.update({name: table.values[name] * factors for name in ("evalue", _TRIALS)})
        return table

    def _through_stops(self, table: Table) -> Table:
        """Replace the hits that go on beyond a stop codon."""
        from kinseek.engine.translation import read_through

        latest, longer = table, []
        while len(latest := self._gone_further(latest)):
            longer.append(latest)
        if not longer:
            return table
        whole = Table.join(longer)
        whole = whole.take(read_through.distinct_rows(whole))
        return Table.join([table.take(selection.new_rows(table, whole)), whole])

    def _gone_further(self, table: Table) -> Table:
        """Return a longer hit for each of these that goes on beyond its segment."""
        from kinseek.engine.translation import read_through

        (rows, reaches), codon_table = read_through.open_ends(table), self._context.alphabet.codon_table()
        if not len(rows):
            return table.take(rows)
        assert codon_table is not None
        segments, (before, after) = table.query.indices[rows], reaches[0].T
        order = lexical_order((segments, before, after))

        def extend(task: Array) -> Table:
            old, own = table.take(rows[task]), (reaches[0].take(task, axis=0), reaches[1].take(task, axis=0))
            queries = read_through.windows_of(old.query, own[0], codon_table)
            targets = read_through.windows_of(old.target, own[1], codon_table)
            indices, numbers = distinct_indices(queries.indices, len(queries.segments))
            pairs = Pairs(numbers, targets.indices, old.alignments.scores, read_through.seeds_in_windows(old, own))
            found = self._aligned(queries.segments, indices, targets.segments, pairs, old.values[_TRIALS], pairs.scores)
            sources = found.alignments.pairs
            is_further = read_through.goes_further(found, old.take(sources), (own[0][sources], own[1][sources]))
            return found.where(is_further)

        sizes = table.query.segments.lengths[segments] + before + after
        return Table.join(self._context.workers.map(extend, _tasks(order, sizes[order] // 16)))

    def _across_frames(self, table: Table) -> Table:
        """Return the alignments across frames that these hits are pieces of."""
        from kinseek.engine.translation import frameshifts

        is_swapped = table.query.segments.origins is not None
        pieces = table.swapped() if is_swapped else table
        pieces.values[_TRIALS], settings = table.values[_TRIALS], self.stage.settings
        has_filters = settings.coverage or settings.min_seq_id or settings.min_aln_len
        best_hit_counts = self.all_targets_count and not has_filters
        if is_swapped and settings.range_culling and settings.top is not None and best_hit_counts:
            pieces = pieces.take(frameshifts.contenders(pieces, settings.top))
        proteins, cost = pieces.query, settings.frameshift
        context = replace(self._context, pairwise=self._context.pairwise != is_swapped)

        def align(task: Array) -> Table:
            some, indices = pieces.take(task), np.unique(proteins.indices[task])
            profiles = self.profile_maker.of_records(proteins.encoded, proteins.segments, indices)
            rows, found, dna = frameshifts.align_pieces(some, profiles, cost, context)
            batch = QueryBatch(proteins.encoded, proteins.segments, lambda *_: some.values[_TRIALS][rows])
            own_context = replace(context, targets=dna.segments)
            stage = replace(self.stage, targets=dna.encoded, context=own_context, target_length=None)
            return frameshifts.scored(stage, batch, indices, profiles, found, dna)

        order = np.argsort(proteins.indices, kind="stable")
        is_first = np.diff(proteins.indices[order], prepend=-1) != 0
        tasks = _tasks(order, is_first * proteins.segments.lengths[proteins.indices[order]])
        found = Table.join(context.workers.map(align, tasks))
        found = found.swapped() if is_swapped else found
        found.values[_TRIALS] = np.zeros(len(found))
        return found


def _tasks(rows: Array, sizes: Array) -> list[Array]:
    """Split the rows by their sizes. One of size 0 stays with the row before it."""
    if sizes.sum() < _TASK_RESIDUES:
        return [rows]
    return np.split(rows, np.flatnonzero(np.diff(np.cumsum(sizes) // _TASK_RESIDUES)) + 1)
