"""These modules filter, swap and merge results, line by line."""

import operator
import re
from collections import defaultdict
from collections.abc import Callable

from kinseek import InputError, OptionError
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.databases import Database, first_words, new_database
from kinseek.compat.mmseqs.flags import one_of

_COMPARISONS = {"ge": operator.ge, "le": operator.le, "e": operator.eq}
_SWAPPED_GAPS = bytes.maketrans(b"ID", b"DI")
Lines = list[bytes]


def filterdb(
    result: str,
    output: str,
    *,
    filter_column: int = 1,
    extract_lines: int = 0,
    comparison_operator: str = "",
    comparison_value: float = 0.0,
    beats_first: bool = False,
    filter_regex: str = "^.*$",
    filter_file: str = "",
    positive_filter: bool = True,
    sort_entries: int = 0,
    trim_to_one_column: bool = False,
) -> None:
    """RESULT OUTPUT: keep each entry's first lines, or those whose column passes a test; or sort them."""
    one_of("--comparison-operator", comparison_operator, ("", *_COMPARISONS))
    one_of("--sort-entries", sort_entries, (0, 1, 2))
    if filter_column < 1 or (beats_first and not comparison_operator):
        raise OptionError("--filter-column counts from 1, and --beats-first needs --comparison-operator")
    try:
        pattern = re.compile(filter_regex.encode())
    except re.error as error:
        raise OptionError(f"--filter-regex is {filter_regex!r}: {error}") from None

    def field(line: bytes) -> bytes:
        return line.split(b"\t", filter_column)[filter_column - 1]

    def compared(lines: Lines) -> Lines:
        limit = float(field(lines[0])) if beats_first else comparison_value
        passing = (line for line in lines[beats_first:] if _COMPARISONS[comparison_operator](float(field(line)), limit))
        return [*lines[:beats_first], *passing]

    listed = set(first_words(filter_file) if filter_file else ())
    # As in MMseqs2, only the first of these that is asked for applies.
    filters: list[tuple[object, Callable[[Lines], Lines]]] = [
        (sort_entries, lambda lines: sorted(lines, key=lambda line: float(field(line)), reverse=sort_entries == 2)),
        (filter_file, lambda lines: [line for line in lines if (field(line) in listed) == positive_filter]),
        (extract_lines, lambda lines: lines[:extract_lines]),
        (comparison_operator, compared),
        (True, lambda lines: [line for line in lines if pattern.search(field(line))]),
    ]
    keep, database = next(function for is_asked, function in filters if is_asked), Database(result)
    with new_database(output, database.kind, result) as writer:
        for key, entry in database:
            try:
                lines = keep(entry.splitlines()) if entry else []
                writer.add(key, b"\n".join([*(map(field, lines) if trim_to_one_column else lines), b""]))
            except (ValueError, IndexError):
                raise InputError(f"{result}, entry {key}: a line has no number in column {filter_column}") from None


def swapdb(result: str, output: str) -> None:
    """RESULT OUTPUT: exchange each entry's key with the first fields of its lines."""
    database, swapped = Database(result), defaultdict[int, Lines](list)
    for key, entry in database:
        for target, rest in database.lines(entry, key):
            swapped[target].append(b"%d%b\n" % (key, rest))
    with new_database(output, database.kind, result) as writer:
        writer.add_all((key, b"".join(swapped[key])) for key in sorted(swapped))


def _swapped_line(query: int, fields: Lines, scale: float) -> tuple[float, int, int, bytes]:
    """Return a line's E-value, its negative score and its query, to sort by; and then the line of the other side."""
    if len(fields) < 9:
        score, diagonal = map(int, [*fields, b"0", b"0"][:2])
        return 0, -abs(score), query, b"%d\t%d\t%d\n" % (query, score, -diagonal)
    evalue, cigar = scale * float(fields[2]), [fields[-1].translate(_SWAPPED_GAPS)] * (1 - len(fields) % 2)
    orfs = [*fields[11:13], *fields[9:11]] if len(fields) > 12 else []
    line = [b"%d" % query, *fields[:2], b"%.3E" % evalue, *fields[6:9], *fields[3:6], *orfs, *cigar]
    return evalue, -int(fields[0]), query, b"\t".join(line) + b"\n"


def swapresults(query: str, target: str, result: str, output: str, *, e: float = 0.001) -> None:
    """QUERY TARGET RESULT OUTPUT: give the result of the search the other way round, with E-values for that."""
    database, target_keys, swapped = Database(result), Database(target).keys(), defaultdict(list)
    scale = len(Database(query).keys()) / max(1, len(target_keys))
    for key, entry in database:
        for other, rest in database.lines(entry, key):
            try:
                line = _swapped_line(key, rest.split(b"\t")[1:], scale)
            except ValueError:
                raise InputError(f"{result}, entry {key}: is neither a prefilter's nor an alignment's result") from None
            if line[0] <= e:
                swapped[other].append(line)
    if absent := swapped.keys() - target_keys:
        raise InputError(f"{result}: has the key {min(absent)}, which {target} lacks; were the databases mixed up?")
    with new_database(output, database.kind, query, target, result) as writer:
        writer.add_all((key, b"".join(line[-1] for line in sorted(swapped.get(key, ())))) for key in target_keys)


def mergeclusters(sequences: str, output: str, *steps: str) -> None:
    """DB OUTPUT CLUSTERS...: merge clusterings, each of which is of the representatives of the one before."""
    members = {key: [key] for key in Database(sequences).keys()}  # noqa: SIM118
    for step in map(Database, steps):
        for key, entry in step:
            for member, _ in step.lines(entry, key):
                if absent := {key, member} - members.keys():
                    raise InputError(
                        f"{step.path}, entry {key}: {min(absent)} is not a representative of the step before"
                    )
                if member != key:
                    members[key] += members.pop(member)
    with new_database(output, layout.CLUSTERS, sequences, *steps) as writer:
        writer.add_all((key, b"".join(b"%d\n" % member for member in some)) for key, some in members.items())
