"""A `ChainAligner` holds the databases, and gives each protein chain its rows from all of them."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kinseek.base.report import Report, StageTimer, count_phrase
from kinseek.base.workers import one_by_one
from kinseek.config.option_sets import MSA_DEFAULTS, msa_options
from kinseek.config.resolving import resolve_settings
from kinseek.config.resources import Resources
from kinseek.config.settings import SearchSettings
from kinseek.engine.hits.table import Table
from kinseek.execution.journal import describe_search
from kinseek.jit import Array
from kinseek.plugin import Records, Texts
from kinseek.profiles import diversity
from kinseek.store.container import Reading
from kinseek.store.targets import Targets
from kinseek.store.taxonomy.tree import RECORD_NODES
from kinseek.workflows.msa import rows
from kinseek.workflows.msa.rows import Rows
from kinseek.workflows.msa.searching import DatabaseSearch, Found, load_proteins
from kinseek.workflows.msa.templates import Templates

LONGEST_CHAIN = 40_000
MOST_HITS, MOST_UNFILTERED_HITS, MOST_CELLS = 100_000, 1_000_000, 1 << 30
"""A chain keeps this many of its best hits in each database, and no more than give this many cells."""
_TEMPLATE_SEARCH = {"num_iterations": 1, "max_seqs": 300, "evalue": 0.1}
_NOT_FOR_TEMPLATES = (*_TEMPLATE_SEARCH, "taxon_list", "coverage", "min_seq_id", "min_aln_len", "max_accept")
_BATCH_RESIDUES = (2000, 16_000)
_BATCH_CELLS, _FEWEST_BATCHES = 4 * 10**11, 32


class Wanted(NamedTuple):
    """This says which rows a chain needs."""

    unpaired: bool = True
    paired: bool = False
    env: bool = True
    templates: bool = True
    filtered: bool = True


@dataclass
class ChainRows:
    """These are the rows of one chain, without the chain itself."""

    sequence: bytes
    unpaired: Rows = field(default_factory=lambda: Rows([], []))
    env: Rows = field(default_factory=lambda: Rows([], []))
    of_species: dict[int, tuple[bytes, bytes]] = field(default_factory=dict)
    """This has the header and the letters of the best hit for each taxid."""
    templates: list[bytes] = field(default_factory=list)
    filled_max_seqs: bool = False
    was_cut: bool = False


def msa_settings(options: Mapping[str, Any]) -> SearchSettings:
    """Check the options of `msa` that shape its searches and its filter."""
    return resolve_settings(options, MSA_DEFAULTS, msa_options())


class ChainAligner:
    """Threads may share this."""

    def __init__(
        self, targets: Targets, env: Any, templates: Any, settings: SearchSettings, resources: Resources, report: Report
    ) -> None:
        """`env` and `templates` are inputs as `search` takes them, or None."""

        def prepared(given: Any, left_out: Sequence[str], **defaults: Any) -> DatabaseSearch:
            options = {name: value for name, value in settings.given.items() if name not in left_out}
            own = resolve_settings(options, {**settings.workflow_defaults, **defaults}, msa_options())
            loaded = given if isinstance(given, Targets) else load_proteins(given, own, resources, report)
            return DatabaseSearch(loaded, own, resources, report)

        self._workers, self._settings, self._filters = resources.workers, settings, rows.filters_for(settings.given)
        of_filter = diversity.OPTION_NAMES  # They shape the alignments here, and not the profiles.
        self._main = prepared(targets, of_filter)
        self._env = None if env is None else prepared(env, (*of_filter, "taxon_list"))
        self._templates = None if templates is None else prepared(templates, _NOT_FOR_TEMPLATES, **_TEMPLATE_SEARCH)
        self.templates = Templates(self._templates.targets.records) if self._templates else None
        self.has_taxonomy = RECORD_NODES in targets.records.arrays

    @property
    def paths(self) -> list[str]:
        return [path for each in (self._main, self._env, self._templates) if each for path in each.targets.paths]

    def description(self) -> dict[str, Any]:
        """Return everything that shapes the rows of a chain, under the names that an error message gives the user."""
        others = {"--env": self._env, "--templates": self._templates}
        return {
            **describe_search(self._main.targets.records, self._main.pipeline),
            **{flag: each and each.targets.records.fingerprint() for flag, each in others.items()},
            "the filter": repr(self._filters),
        }

    def align(self, chains: Mapping[bytes, Wanted], report: Report) -> Generator[ChainRows, None, None]:
        """Yield the rows of each sequence, in order. At the end, warn of those that may lack some."""
        timer, pipeline = StageTimer(report), self._main.pipeline
        is_sharded = any(each.pipeline.needs_all_memory for each in (self._main, self._env) if each)
        batches = _batches(chains, pipeline.batch_residues if is_sharded else self._batch_residues(chains))
        searches = filter(None, (self._main, self._env, self._templates))
        reading = Reading(*(each.targets.records.source for each in searches))

        def align_batch(some: Mapping[bytes, Wanted]) -> list[ChainRows]:
            with reading:
                return self._align(some, timer)

        filled = cut = 0
        for batch in (one_by_one if is_sharded else self._workers.stream)(align_batch, batches):
            filled += sum(chain.filled_max_seqs for chain in batch)
            cut += sum(chain.was_cut for chain in batch)
            yield from batch
        limit = pipeline.context.max_seqs
        report.warn(
            "filled_max_seqs",
            filled,
            f"{count_phrase(filled, 'chain')} filled --max-seqs {limit} with significant hits; raise it to get more",
        )
        report.warn(
            "filled_max_accept",
            cut,
            f"{count_phrase(cut, 'chain')} had too many hits, and kept only the best; see --max-accept",
        )

    def _batch_residues(self, chains: Iterable[bytes]) -> int:
        """Small databases give few rows for little work, so a batch can take more chains, to spread its fixed cost."""
        target_residues = sum(each.pipeline.context.targets.residue_count for each in (self._main, self._env) if each)
        least, most = _BATCH_RESIDUES
        return max(least, min(most, _BATCH_CELLS // target_residues, sum(map(len, chains)) // _FEWEST_BATCHES))

    def _align(self, chains: Mapping[bytes, Wanted], timer: StageTimer) -> list[ChainRows]:
        sequences, wanted = Texts.of(sequence.decode() for sequence in chains), list(chains.values())
        sets, aligned = np.zeros(len(chains), np.int32), [ChainRows(sequence) for sequence in chains]
        records = Records(Texts.of(["query"] * len(chains)), sequences.offsets, {"aa": sequences.data}, sets=sets)
        queries = self._main.pipeline.encode_queries(records, [""], timer)
        env = self._env if any(each.env for each in wanted) else None
        templates = self._templates if any(each.templates for each in wanted) else None
        in_main = self._main.iterated(queries, (), timer)

        def from_main(query: int) -> Array | None:
            """Fill in the rows, and return those that a profile for the other databases is made from."""
            chain, want = aligned[query], wanted[query]
            hits = self._best_hits(found := in_main(query), chain, want)
            with timer.timing("rows"):
                codes = rows.stacked(hits, query)
                if want.unpaired:
                    chain.unpaired = self._rows(hits, codes, want)
                if want.paired and self.has_taxonomy:
                    taxids, best = rows.best_of_each_species(found.hits)
                    of_species = zip(*rows.as_rows(found.hits.take(best)), strict=True)
                    chain.of_species = dict(zip(taxids.tolist(), of_species, strict=True))
                if not (env or templates):
                    return None
                codes = codes[:, : 1 + np.count_nonzero(hits.column("evalue") <= self._settings.e_profile)]
                return codes[:, diversity.FOR_PROFILES.kept(codes[0], hits.tracks[0])]

        alignments = [each for each in self._workers.map(from_main, range(len(chains))) if each is not None]
        if env:
            in_env = env.iterated(queries, alignments, timer)

            def from_env(query: int) -> None:
                hits = self._best_hits(in_env(query), aligned[query], wanted[query])
                with timer.timing("rows"):
                    aligned[query].env = self._rows(hits, rows.stacked(hits, query), wanted[query])

            self._workers.map(from_env, range(len(chains)))
        if templates and self.templates:
            found = templates.in_one_round(queries, alignments, timer, self.templates.distinct)
            for chain, hits in zip(aligned, found, strict=True):
                chain.templates = self.templates.lines(hits)
        return aligned

    def _best_hits(self, found: Found, chain: ChainRows, want: Wanted) -> Table:
        asked = self._settings.max_accept
        most = min(asked or (MOST_HITS if want.filtered else MOST_UNFILTERED_HITS), MOST_CELLS // len(chain.sequence))
        chain.filled_max_seqs |= found.is_truncated
        limit_is_ours = most != asked
        if limit_is_ours and len(found.hits) > most:
            chain.was_cut = True
        return found.hits.take(np.arange(min(most, len(found.hits))))

    def _rows(self, hits: Table, codes: Array, want: Wanted) -> Rows:
        return rows.as_rows(hits.take(rows.diverse_hits(hits, codes[0], self._filters)) if want.filtered else hits)


def _batches(chains: Mapping[bytes, Wanted], residues: int) -> Iterator[dict[bytes, Wanted]]:
    batch, size = {}, 0
    for sequence, wanted in chains.items():
        batch[sequence], size = wanted, size + len(sequence)
        if size >= residues:
            yield batch
            batch, size = {}, 0
    if batch:
        yield batch
