"""The entry points: `search` for one job, and `Searcher` to load the targets once and ask often."""

from collections.abc import Mapping
from typing import Any, Self

from kinseek.choosing import with_plugin_options
from kinseek.engine.orchestrator import SEARCH_KINDS, Orchestrator
from kinseek.engine.results import Results
from kinseek.io.atomic import PathName
from kinseek.io.inputs import Given
from kinseek.options import DEFAULT
from kinseek.plugin import Aligner, Alphabet, Backend, Prefilter, Reader
from kinseek.registry import installed
from kinseek.report import Report


def _options_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {**{name: arguments[name] for name in DEFAULT}, **arguments["plugin_options"]}


@with_plugin_options(installed().options(*SEARCH_KINDS))
def search(
    query: Given,
    target: Given,
    *,
    preset: str | None = None,
    alphabet: str | Alphabet | type[Alphabet] | None = None,
    query_type: str = DEFAULT["query_type"],
    target_type: str = DEFAULT["target_type"],
    reader: str | Reader | type[Reader] | None = None,
    ids: str = DEFAULT["ids"],
    bit_scale: str = DEFAULT["bit_scale"],
    prefilter: str | Prefilter | type[Prefilter] = DEFAULT["prefilter"],
    aligner: str | Aligner | type[Aligner] = DEFAULT["aligner"],
    backend: str | Backend | type[Backend] = DEFAULT["backend"],
    max_seqs: int | None = None,
    mask: bool | None = None,
    sub_mat: PathName | None = None,
    gap_open: int | None = None,
    gap_extend: int | None = None,
    comp_bias_corr: bool | None = None,
    evalue: float | None = None,
    coverage: float = DEFAULT["coverage"],
    cov_mode: int = DEFAULT["cov_mode"],
    per_orf: bool = DEFAULT["per_orf"],
    min_seq_id: float = DEFAULT["min_seq_id"],
    max_accept: int | None = None,
    max_rejected: int | None = None,
    num_iterations: int = DEFAULT["num_iterations"],
    e_profile: float | None = None,
    taxon_list: str | None = None,
    expand: bool = DEFAULT["expand"],
    split_memory_limit: str | None = None,
    scheduler: Any = None,
    split_mode: str = DEFAULT["split_mode"],
    part: str | None = None,
    threads: int | None = None,
    **plugin_options: Any,
) -> Results:
    """Search the queries against the targets, and return a lazy iterator with a result for each query.

    Either side is a file, a folder, a `Database`, a list of these, or a dict from ids to sequences. The options are
    the command line's, which docs/search.md describes. Wrong options and unreadable targets raise at once.
    """
    orchestrator = Orchestrator(_options_among(locals()))
    return orchestrator.search_once(query, target)


class Searcher:
    """Holds targets ready for many searches. It takes the options of `search`, and threads may share it."""

    @with_plugin_options(installed().options(*SEARCH_KINDS))
    def __init__(
        self,
        target: Given,
        *,
        preset: str | None = None,
        alphabet: str | Alphabet | type[Alphabet] | None = None,
        query_type: str = DEFAULT["query_type"],
        target_type: str = DEFAULT["target_type"],
        reader: str | Reader | type[Reader] | None = None,
        ids: str = DEFAULT["ids"],
        bit_scale: str = DEFAULT["bit_scale"],
        prefilter: str | Prefilter | type[Prefilter] = DEFAULT["prefilter"],
        aligner: str | Aligner | type[Aligner] = DEFAULT["aligner"],
        backend: str | Backend | type[Backend] = DEFAULT["backend"],
        max_seqs: int | None = None,
        mask: bool | None = None,
        sub_mat: PathName | None = None,
        gap_open: int | None = None,
        gap_extend: int | None = None,
        comp_bias_corr: bool | None = None,
        evalue: float | None = None,
        coverage: float = DEFAULT["coverage"],
        cov_mode: int = DEFAULT["cov_mode"],
        per_orf: bool = DEFAULT["per_orf"],
        min_seq_id: float = DEFAULT["min_seq_id"],
        max_accept: int | None = None,
        max_rejected: int | None = None,
        num_iterations: int = DEFAULT["num_iterations"],
        e_profile: float | None = None,
        taxon_list: str | None = None,
        expand: bool = DEFAULT["expand"],
        split_memory_limit: str | None = None,
        scheduler: Any = None,
        split_mode: str = DEFAULT["split_mode"],
        part: str | None = None,
        threads: int | None = None,
        **plugin_options: Any,
    ) -> None:
        self._orchestrator = Orchestrator(_options_among(locals()))
        self.report = Report()
        """What was skipped in reading the targets."""
        self._orchestrator.load(target, self.report)

    def search(self, query: Given) -> Results:
        """A lazy iterator with a result for each query."""
        return self._orchestrator.search(query)

    def close(self) -> None:
        """Release the threads and the targets. Hits that were returned stay usable."""
        self._orchestrator.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
