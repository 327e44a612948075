"""`classify` labels each query with a taxon, and `Labels` writes the labels and their reports."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, Unpack

import numpy as np

from kinseek.api.database import Database, opened_file
from kinseek.api.inputs import SearchInput
from kinseek.api.internals import internal_of
from kinseek.api.keywords import ClassifyOptions
from kinseek.api.running_job import RunningJob
from kinseek.api.session import search_once
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.errors import DatabaseError, OptionError
from kinseek.base.output_files import PathName, check_outputs, open_output
from kinseek.config.choosing import choose_output
from kinseek.config.option_sets import classify_options
from kinseek.config.resolving import resolve_settings, split_settings
from kinseek.config.settings import TaxonomySettings
from kinseek.engine.hits.table import Table, check_columns
from kinseek.io.ids import id_texts
from kinseek.jit import Array
from kinseek.plugin import Texts
from kinseek.plugin.fields import score_fields_among
from kinseek.plugin.formatting import format_rows
from kinseek.store.targets import mapped_targets
from kinseek.store.taxonomy.tree import Taxonomy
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


class Labels(RunningJob[Label]):
    """This is a running classification, with a `Label` for each query, in order.

    Iterate over it once, or `write` it.
    """

    _NOUN, _KEEPER = "labels", "list()"

    def __init__(
        self, query: SearchInput, database: PathName | Database, own: TaxonomySettings, options: Mapping[str, Any]
    ) -> None:
        """Do not call this: `classify` returns the labels."""
        opened = opened_file(database)
        self._reading = opened.records.reading()
        with self._reading:
            self._taxonomy, self._settings = Taxonomy.of(opened.given_name, opened.records), own
        if score_fields_among(opened.records.fields):
            raise OptionError(f"{opened.path}: holds profiles, but classifying needs sequences or structures")
        blacklist = blacklisted_nodes(self._taxonomy, own.blacklist)
        ranks = [rank.strip() for rank in (own.lca_ranks or "").replace(";", ",").split(",") if rank.strip()]
        self._ranks = self._taxonomy.names_at(ranks) if ranks else None
        settings = resolve_settings(options, CLASSIFY_DEFAULTS)
        targets = replace(mapped_targets(opened, settings), ignored_clades=tuple(blacklist))
        self._internal = internal_of(search_once(settings, query, targets, lca.Labeller(own, blacklist)))
        self.report = self._internal.report
        super().__init__(self._each_label(), self._internal.close)

    def _each_label(self) -> Iterator[Label]:
        taxonomy = self._taxonomy
        for table in self._internal.iter_tables():
            for query, node, retained, labelled, agreeing, support in zip(
                table.query_ids, *(column.tolist() for column in lca.votes_in(table)), strict=True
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

    def _texts(self, node: int) -> list[str]:
        """Return a taxon's rank and name, and then the columns that come after the counts of votes."""
        taxonomy = self._taxonomy
        texts = [taxonomy.rank(node), taxonomy.name(node)]
        if self._ranks:
            texts.append(self._ranks(node) if node else "")
        if style := self._settings.tax_lineage:
            texts.append(
                taxonomy.lineage(node)
                if style == 1
                else ";".join(map(str, taxonomy.taxids[taxonomy.path(node) or [node]]))
            )
        return texts

    def _lines(self, table: Table, votes: lca.Votes, texts_of: Callable[[int], list[str]]) -> bytes:
        nodes, places = np.unique(votes.nodes, return_inverse=True)
        by_node = zip(*map(texts_of, nodes.tolist()), strict=True)
        ranks, names, *last = (Texts.of(column).take(places) for column in by_node)
        ids = id_texts(table.query.encoded.headers, table.query_records, table.column_settings.ids)
        first: list[Array | Texts] = [ids, self._taxonomy.taxids[votes.nodes], ranks, names]
        if not table.is_translated("query"):
            return format_rows([*first, *last], ["%s"] * (len(first) + len(last)))
        first += [votes.retained, votes.labelled, votes.agreeing]
        return format_rows([*first, votes.support, *last], ["%s"] * len(first) + ["%.3f"] + ["%s"] * len(last))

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
            counts, coverage, texts_of = Counter[int](), reports.Coverage(), functools.cache(self._texts)
            for table in self._internal.iter_tables():
                votes = lca.votes_in(table)
                counts.update(votes.nodes.tolist() if kraken or chart else ())
                lines.write(self._lines(table, votes, texts_of))
                if aligned or covered:
                    best = table.take(np.sort(lca.voters(table)[0]))
                    if aligned:
                        hits_writer.write(best, aligned)
                    if covered:
                        coverage.add(best)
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
