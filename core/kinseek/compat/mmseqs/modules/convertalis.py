"""`convertalis` turns an alignment result into a table. The usual columns need only its text and the headers."""

from collections.abc import Iterable
from functools import partial
from itertools import chain
from typing import BinaryIO

from kinseek import OptionError
from kinseek.base.system import usable_cores
from kinseek.compat.mmseqs import alignments, layout
from kinseek.compat.mmseqs.alignments import Alignments
from kinseek.compat.mmseqs.databases import Database, Outputs, Place, write_text
from kinseek.compat.mmseqs.flags import USUAL_COLUMNS, Flags, one_of
from kinseek.compat.mmseqs.modules import columns
from kinseek.compat.mmseqs.parallel import mapped

_OTHER_FORMATS = {1: "sam", 3: "html", 5: "pdb"}
_WITH_LENGTHS, _WITH_TITLES = 2, 4


def _write_format(query: str, target: str, result: Database, flags: Flags, name: str, file: BinaryIO) -> None:
    from kinseek.compat.mmseqs.result_hits import ResultHits, align_again

    if result.kind in (layout.CLUSTERS, layout.CANDIDATES, layout.STRANDED_CANDIDATES):
        results = align_again(query, target, result, flags)[0]
    else:
        results = ResultHits(query, target, result, flags).results(as_sam=name == "sam")
    results.write(file, format=name)


def convertalis(
    query: str,
    target: str,
    result: str,
    output: str,
    *,
    format_mode: int = 0,
    format_output: str = USUAL_COLUMNS,
    db_output: bool = False,
    translation_table: int = 1,
    search_type: int = 0,
    sub_mat: str = "",
    gap_open: str = "",
    gap_extend: str = "",
    exact_tmscore: str = "",
    threads: int = usable_cores(),
) -> None:
    """QUERY TARGET RESULT OUTPUT: write the hits as a table, SAM or HTML."""
    one_of("--format-mode", format_mode, range(6))
    hits, whole = Database(result), layout.whole_database(target)
    given = {"--sub-mat": sub_mat, "--gap-open": gap_open, "--gap-extend": gap_extend, "--threads": str(threads)}
    given |= {"--exact-tmscore": exact_tmscore, "--translation-table": str(translation_table) * (translation_table > 1)}
    given |= {"--search-type": str(search_type).replace("4", "2")}
    flags = {flag: value for flag, value in given.items() if value}
    if format_mode in _OTHER_FORMATS:
        one_of("--db-output", int(db_output), [0])
        with Outputs(query, target, result) as outputs:
            _write_format(query, target, hits, flags, _OTHER_FORMATS[format_mode], outputs.flat_file(output))
        return
    names = (f"{USUAL_COLUMNS},qlen,tlen" if format_mode == _WITH_LENGTHS else format_output).replace(",", " ").split()
    known = columns.text_columns(query, whole, translation_table)
    if format_mode == _WITH_LENGTHS:
        known["evalue"] = columns.short_evalues
    # Translating and the other columns start threads, which rules out forking.
    has_dna = any(Database(path).kind == layout.NUCLEOTIDES for path in (query, whole))
    processes = threads if set(names) <= known.keys() - ({"qaln", "taln"} if has_dna else set()) else 1
    if {"taxid", "taxname", "taxlineage"} & set(names):
        known |= columns.taxon_columns(target)
    if not names or (columns.NEED_CIGARS & set(names) and not alignments.has_cigars(hits)):
        raise OptionError(f"{result}: has no CIGARs, which --format-output {format_output} needs; search with -a")
    places: Iterable[Place] = hits.places()
    if set(names) - known.keys():
        from kinseek.compat.mmseqs.result_hits import ResultHits

        computed = ResultHits(query, target, hits, flags)
        known = {name: partial(computed.column, name) for name in names} | known
        places = computed.places

    def format_batch(batch: list[Place]) -> list[tuple[int, bytes]]:
        lines = Alignments(result, list(hits.entries_at(batch)))
        rows = list(map(b"\t".join, zip(*(known[name](lines) for name in names), strict=True)))
        return [(key, b"\n".join([*some, b""])) for key, some in lines.by_entry(rows)]

    titles = [(0, "\t".join(names).encode() + b"\n")] * (format_mode == _WITH_TITLES and not db_output)
    texts = chain.from_iterable(mapped(format_batch, alignments.batches(places), processes))
    write_text(output, chain(titles, texts), db_output, query, target, result)
