"""`classify` labels each query with a taxon, and `Labels` writes the labels and their reports."""

import contextlib
import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, Unpack

import numpy as np

from kinseek.api.database import Database
from kinseek.api.inputs import SearchInput
from kinseek.api.internals import internal_of
from kinseek.api.keywords import ClassifyOptions
from kinseek.api.running_job import RunningJob
from kinseek.api.session import search_once
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.errors import DatabaseError, OptionError
from kinseek.base.output_files import PathName, check_outputs, open_output, tab_separated
from kinseek.config.choosing import choose_output
from kinseek.config.option_sets import classify_options
from kinseek.config.resolving import resolve_settings, split_settings
from kinseek.config.settings import RANK_IDENTITIES, TaxonomySettings
from kinseek.engine.hits.table import Table, check_columns
from kinseek.jit import Array
from kinseek.plugin.fields import score_fields_among
from kinseek.store.database_file import DatabaseFile
from kinseek.store.targets import mapped_targets
from kinseek.store.taxonomy.tree import UNCLASSIFIED, Taxonomy
from kinseek.workflows.taxonomy import lca, reports

CLASSIFY_DEFAULTS = {"max_seqs": 50, "adjoining_orfs": False, "through_stops": False}
NCBI_BLACKLIST = {
    12908: ("unclassified sequences", "unclassified entries"),
    28384: ("other sequences",),
    2787823: ("unclassified entries",),
    2787854: ("other entries",),
}


@dataclass(frozen=True, kw_only=True)
class Label:
    """A label gives a query's taxon, with taxid 0 if it has none.

    The counts are of its ORFs. A query that is not translated counts as one.
    """

    query: str
    taxid: int
    rank: str
    name: str
    lineage: str
    retained: int
    """This many had a hit."""
    labelled: int
    """This many had a hit with a taxon."""
    agreeing: int
    """This many were labelled at or below the query's taxon."""
    support: float
    """This share of the votes' weight is at or below the taxon."""


def blacklisted_nodes(taxonomy: Taxonomy, given: str | None) -> list[int]:
    """Return the nodes of the given taxids, or else those of NCBI's unclassified clades that this taxonomy has."""
    if given is not None:
        return taxonomy.parse(given, "--blacklist")
    nodes = taxonomy.nodes_of(np.array(list(NCBI_BLACKLIST))).tolist()
    return [
        node
        for node, names in zip(nodes, NCBI_BLACKLIST.values(), strict=True)
        if node > 0 and taxonomy.name(node) in names
    ]


def _least_identities(settings: TaxonomySettings, of_dna: bool) -> dict[str, float]:
    """Return the identity that each rank needs. To turn off the rule for genera is to turn off that for species."""
    given = {rank: getattr(settings, f"{rank}_identity") for rank in RANK_IDENTITIES}
    if given["genus"] == 0 and given["species"] is None:
        given["species"] = 0
    return {rank: RANK_IDENTITIES[rank][of_dna] if least is None else least for rank, least in given.items()}


class Labels(RunningJob[Label]):
    """This is a running classification, with a `Label` for each query, in order.

    Iterate over it once, or `write` it.
    """

    _NOUN, _KEEPER = "labels", "list()"

    def __init__(
        self, query: SearchInput, database: PathName | Database, own: TaxonomySettings, options: Mapping[str, Any]
    ) -> None:
        """Do not call this: `classify` returns the labels."""
        opened = internal_of(database) if isinstance(database, Database) else DatabaseFile(database)
        self._reading = opened.records.reading()
        with self._reading:
            self._taxonomy, self._settings = Taxonomy.of(opened.name, opened.records), own
        if score_fields_among(opened.records.fields):
            raise OptionError(f"{opened.path}: holds profiles, but classifying needs sequences or structures")
        self._blacklist = blacklisted_nodes(self._taxonomy, own.blacklist)
        ranks = [rank.strip() for rank in (own.lca_ranks or "").replace(";", ",").split(",") if rank.strip()]
        self._ranks = self._taxonomy.names_at(ranks) if ranks else None
        settings = resolve_settings(options, CLASSIFY_DEFAULTS)
        targets = replace(mapped_targets(opened, settings), ignored_clades=tuple(self._blacklist))
        self._internal = internal_of(search_once(settings, query, targets, lca.Retain(own.lca_mode)))
        self.report = self._internal.report
        super().__init__(self._each_label(), self._internal.close)

    def _batches(self) -> Iterator[tuple[Table, Array, lca.Votes]]:
        """Yield each batch's table of hits, the rows of its best hits, and the votes for its queries."""
        taxonomy = self._taxonomy
        for table in self._internal.iter_tables():
            (best, owners), nodes = lca.voters(table), taxonomy.record_nodes[table.target.records]
            nodes = taxonomy.common_ancestors(
                np.where(taxonomy.within(nodes, self._blacklist), UNCLASSIFIED, nodes), owners, len(best)
            )
            if self._settings.lca_mode == lca.TWO_BLCA:
                identities = table.take(best).column("fident")
                for rank, least in _least_identities(self._settings, table.tracks[0].is_nucleotide).items():
                    distant = identities < least
                    nodes[distant] = taxonomy.above(nodes[distant], rank)
            weights = lca.weights_of(table, best, self._settings.vote_mode)
            queries, query_count = table.query.records[best], len(table.query_ids)
            votes = lca.vote(taxonomy, nodes, queries, weights, query_count, self._settings.majority)
            yield table, np.sort(best), votes

    def _each_label(self) -> Iterator[Label]:
        taxonomy = self._taxonomy
        for table, _, votes in self._batches():
            for query, node, retained, labelled, agreeing, support in zip(
                table.query_ids, *(column.tolist() for column in votes), strict=True
            ):
                yield Label(
                    query=query,
                    taxid=int(taxonomy.taxids[node]),
                    rank=taxonomy.rank(node),
                    name=taxonomy.name(node),
                    lineage=taxonomy.lineage(node),
                    retained=retained,
                    labelled=labelled,
                    agreeing=agreeing,
                    support=support,
                )

    def __next__(self) -> Label:
        try:
            with self._reading:
                return super().__next__()
        except DatabaseError:  # The file changed, which shows only after the label was made.
            self.close()
            raise

    def _columns(self, node: int) -> tuple[list[object], list[object]]:
        """Return a taxon's output columns: those that come before the counts of votes, and those that come after."""
        taxonomy, after = self._taxonomy, list[object]()
        if self._ranks:
            after.append(self._ranks(node) if node else "")
        if style := self._settings.tax_lineage:
            after.append(
                taxonomy.lineage(node)
                if style == 1
                else ";".join(map(str, taxonomy.taxids[taxonomy.path(node) or [node]]))
            )
        return [taxonomy.taxids[node], taxonomy.rank(node), taxonomy.name(node)], after

    def write(
        self,
        output: PathName | BinaryIO,
        *,
        report: PathName | BinaryIO | None = None,
        html: PathName | BinaryIO | None = None,
        tophit_report: PathName | BinaryIO | None = None,
        tophit_aln: PathName | BinaryIO | None = None,
        format_output: str | None = None,
    ) -> None:
        """Write a line per query, and the reports of docs/taxonomy.md. `format_output` is for `tophit_aln`."""
        destinations = [output, report, html, tophit_report, tophit_aln]
        with self._whole(), contextlib.ExitStack() as stack:
            check_outputs(destinations, self._internal.input_paths)
            hits_writer = choose_output("tab", {"format_output": format_output})
            check_columns(hits_writer.needed_columns())
            lines, kraken, chart, covered, aligned = (
                None if place is None else stack.enter_context(open_output(place)) for place in destinations
            )
            assert lines is not None
            stack.enter_context(self._reading)  # It ends first, so that the outputs do not appear if it raises.
            counts, coverage, columns = Counter[int](), reports.Coverage(), functools.cache(self._columns)
            for table, best, votes in self._batches():
                counts.update(nodes := votes.nodes.tolist())
                shown = (
                    [*(column.tolist() for column in votes[1:4]), [f"{share:.3f}" for share in votes.support]]
                    if table.is_translated("query")
                    else []
                )
                rows = zip(table.query_ids, map(columns, nodes), *shown, strict=True)
                lines.write(
                    tab_separated(
                        [query, *before, *column_counts, *after] for query, (before, after), *column_counts in rows
                    )
                )
                if aligned:
                    hits_writer.write(table.take(best), aligned)
                if covered:
                    coverage.add(table.take(best))
            if kraken:
                kraken.write(reports.kraken(self._taxonomy, counts))
            if chart:
                chart.write(reports.chart(self._taxonomy, counts))
            if covered:
                covered.write(coverage.report(self._taxonomy))


@with_options_in_signature(classify_options(), core_defaults=False)
def classify(query: SearchInput, database: PathName | Database, **options: Unpack[ClassifyOptions]) -> Labels:
    """Label each query with the lowest common ancestor of its hits in a database that has a taxonomy.

    It takes the options of `kinseek taxonomy`, which include those of `search`.
    """
    return Labels(query, database, *split_settings(TaxonomySettings, options))
