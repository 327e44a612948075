"""These modules compare two databases, and write a result with an entry for each query."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import kinseek
from kinseek.base.system import usable_cores
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.comparing import (
    AlignmentOutput,
    CandidateOutput,
    EntryOutput,
    Sequences,
    align_listed,
    as_targets,
    options_for,
)
from kinseek.compat.mmseqs.databases import Database, Outputs
from kinseek.compat.mmseqs.flags import MAX_SEQS, Flags, of_linsearch, one_of

_IN_BASES = 4
"""This --search-type translates both sides, and gives the alignments of their codons."""
_CANDIDATES = 400
"""In a large family, the 300 candidates that MMseqs2 keeps by default are nearly all among this many of kinseek's."""
_K_SCORE_SENSITIVITY = 8.0
"""ColabFold gives --k-score in place of -s, and means about this."""
_OF_MAP = {
    "-s": "2",
    "-c": "0.95",
    "--cov-mode": "2",
    "--min-seq-id": "0.9",
    "--mask": "0",
    "--comp-bias-corr": "0",
    "--alignment-mode": "4",
}
Search = Callable[[Sequences, dict[str, Any]], tuple[kinseek.Results, Sequences]]


def _write_result(
    run: Search, paths: Sequence[str], kind: int, output: EntryOutput, query: Sequences, options: dict[str, Any]
) -> None:
    """Write the result of a search, whose `paths` are the query, the target, other inputs, and the output."""
    with Outputs(*paths[:-1]) as outputs:
        writer = outputs.database(paths[-1], kind, options.get("threads", usable_cores()) > 1)
        if len(query.record_keys):
            results, targets = run(query, options)
            output.write_entries(results, query, targets, writer.add)
        else:
            writer.add_all((key, b"") for key in query.empty_keys)


def _write_alignments(
    function: Callable[..., Any], run: Search, paths: Sequence[str], flags: Flags, a: bool, search_type: int
) -> None:
    one_of("--search-type", search_type, range(5))
    query, target, output = Sequences(paths[0]), Database(paths[1], *layout.SEQUENCE_KINDS), AlignmentOutput()
    options = options_for(function, flags | {"--search-type": str(search_type).replace("4", "2")}, query, target)
    # As in MMseqs2, a database that is searched against itself has every record's own hit.
    if paths[0] == paths[1] and function is kinseek.search and not options.get("taxon_list"):
        options.setdefault("add_self_matches", True)
    if function is kinseek.search and not layout.has_states(target.path):
        options.setdefault("max_seqs", _CANDIDATES)
    if "--k-score" in flags and "prefilter" not in options and function is kinseek.search:
        options.setdefault("sensitivity", _K_SCORE_SENSITIVITY)
    output.has_cigars = a
    output.counts_bases = search_type == _IN_BASES and query.kind == target.kind == layout.NUCLEOTIDES
    output.tmscore_mode = options.get("tmscore_threshold_mode") if options.get("aligner") == "tmalign" else None
    _write_result(run, paths, layout.ALIGNMENTS, output, query, options)


def refuse_existing(result: str) -> None:
    if layout.exists(result):
        raise kinseek.OutputError(f"{result}: exists already; remove it with rmdb")


def _searching(function: Callable[..., kinseek.Results], target: str) -> Search:
    def run(query: Sequences, options: dict[str, Any]) -> tuple[kinseek.Results, Sequences]:
        source, targets = as_targets(target, options)
        return function(query.path, source, **options), targets

    return run


def search(
    query: str, target: str, result: str, tmp: str, *, a: bool = False, search_type: int = 0, flags: Flags
) -> None:
    """QUERY TARGET RESULT TMP: search sequences, structures or profiles."""
    refuse_existing(result)
    _write_alignments(
        kinseek.search, _searching(kinseek.search, target), (query, target, result), flags, a, search_type
    )
    rounds, kinds = int(flags.get("--num-iterations") or 1), {Database(path).kind for path in (query, target)}
    if rounds > 1 and a and layout.NUCLEOTIDES not in kinds and not layout.has_states(target):
        from kinseek.compat.mmseqs.modules.profiles import result2profile

        # ColabFold takes the profile of the last round from here.
        Path(tmp, "latest").mkdir(exist_ok=True)
        result2profile(query, layout.whole_database(target), result, f"{tmp}/latest/profile_{rounds - 2}", flags={})


def linsearch(
    query: str, target: str, result: str, tmp: str, *, a: bool = False, search_type: int = 0, flags: Flags
) -> None:
    """QUERY TARGET RESULT TMP: search for close relatives."""
    search(query, target, result, tmp, a=a, search_type=search_type, flags=of_linsearch(flags))


def map(query: str, target: str, result: str, tmp: str, *, a: bool = False, search_type: int = 0, flags: Flags) -> None:
    """QUERY TARGET RESULT TMP: find near-identical sequences, without gaps and without masking."""
    of_orfs = {"--min-length": "10"} if Database(query).kind != Database(target).kind else {}
    search(query, target, result, tmp, a=a, search_type=search_type, flags=_OF_MAP | of_orfs | flags)


def rbh(query: str, target: str, result: str, tmp: str, *, a: bool = False, search_type: int = 0, flags: Flags) -> None:
    """QUERY TARGET RESULT TMP: find reciprocal best hits."""
    refuse_existing(result)
    _write_alignments(kinseek.rbh, _searching(kinseek.rbh, target), (query, target, result), flags, a, search_type)


def align(query: str, target: str, pairs: str, result: str, *, a: bool = False, flags: Flags) -> None:
    """QUERY TARGET RESULT OUTPUT: align the pairs of any result."""

    def run(queries: Sequences, options: dict[str, Any]) -> tuple[kinseek.Results, Sequences]:
        return align_listed(queries, target, Database(pairs), {"evalue": 0.001} | options)

    _write_alignments(kinseek.align_pairs, run, (query, target, pairs, result), flags, a, 0)


def prefilter(query: str, target: str, result: str, *, min_ungapped_score: int = 15, flags: Flags) -> None:
    """QUERY TARGET RESULT: list each query's candidates, by their ungapped scores."""
    queries, output = Sequences(query), CandidateOutput()
    options = options_for(kinseek.search, flags, queries, Database(target, *layout.SEQUENCE_KINDS))
    # The gapless scan has no threshold, and so would list every pair for a high --max-seqs.
    seeding = {} if "prefilter" in options else {"sensitivity": 4.0}
    options = {"add_self_matches": query == target, **seeding, **options, "evalue": math.inf, "aligner": "ungapped"}
    options.pop("alt_ali", None)
    if options.get("alphabet") == "dna":  # kinseek's default would count for each stretch of a query.
        options.setdefault("max_seqs", MAX_SEQS)
    if coverage := options.pop("coverage", 0):  # As in MMseqs2, the lengths alone can tell.
        mode = {0: 5, 1: 0, 2: 0}.get(options.get("cov_mode", 0), options.get("cov_mode"))
        options |= {"coverage": coverage if mode else 0, "cov_mode": mode}
    output.least_score = min_ungapped_score
    run = _searching(kinseek.search, target)
    _write_result(run, (query, target, result), layout.CANDIDATES, output, queries, options)


def ungappedprefilter(
    query: str, target: str, result: str, *, min_ungapped_score: int = 15, prefilter_mode: int = 1, flags: Flags
) -> None:
    """QUERY TARGET RESULT: list each query's candidates, by the best ungapped score of every pair."""
    one_of("--prefilter-mode", prefilter_mode, (0, 1))
    others = {flag: value for flag, value in flags.items() if flag != "-e"}  # MMseqs2 ignores it in these modes.
    scan = {"--prefilter-mode": "1", "--max-seqs": str(MAX_SEQS), "--mask": "0", **others}
    prefilter(query, target, result, min_ungapped_score=min_ungapped_score + 1, flags=scan)
