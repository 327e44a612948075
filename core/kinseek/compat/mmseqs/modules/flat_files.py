"""These modules turn databases into text, with headers and sequences in place of keys, and tables into databases."""

import os
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

from kinseek import InputError
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.databases import Database, Headers, Outputs, new_database, table_rows, text_lines, write_text
from kinseek.compat.mmseqs.flags import one_of

_KEY_LIMIT = 1 << 32


def createtsv(
    query: str,
    *paths: str,
    full_header: bool = False,
    first_seq_as_repr: bool = False,
    target_column: int = 1,
    db_output: bool = False,
) -> None:
    """QUERY [TARGET] RESULT OUTPUT: write each line of a result after its query's id, with the target's for its key."""
    *target, result, output = paths
    database, queries = Database(result), Headers(query)
    targets = (
        Headers(layout.whole_database(target[0]))
        if target and target_column > 0 and database.kind != layout.TAXA
        else None
    )

    def name(headers: Headers, key: int) -> bytes:
        return b'"%b"' % headers[key] if full_header else headers.id(key)

    def rows(key: int, entry: bytes) -> Iterator[bytes]:
        first = b"" if first_seq_as_repr and targets else name(queries, key)
        for line in entry.splitlines():
            if targets:
                *before, rest = line.split(b"\t", target_column - 1)
                ((member, rest),) = database.lines(rest or b"?", key)
                line = b"\t".join([*before, name(targets, member)]) + rest
                first = first or name(targets, member)
            yield b"%b\t%b\n" % (first, line)

    texts = ((key, b"".join(rows(key, entry)) if entry else b"") for key, entry in database)
    write_text(output, texts, db_output, query, *paths[:-1])


def _keyed_lines(table: str) -> Iterator[tuple[int, bytes]]:
    for number, line in enumerate(text_lines(table), 1):
        if words := line.split(None, 1):
            if not (words[0].isdigit() and len(words[0]) <= 10 and int(words[0]) < _KEY_LIMIT):
                key = words[0][:40].decode("latin-1")
                raise InputError(f"{table}, line {number}: starts with {key!r}, but a key must be a whole number")
            yield int(words[0]), b"".join(words[1:]) + b"\n"


def entries_of_table(table: str) -> Iterator[tuple[int, bytes]]:
    return ((key, b"".join(map(itemgetter(1), lines))) for key, lines in groupby(_keyed_lines(table), itemgetter(0)))


def tsv2db(table: str, output: str, *, output_dbtype: int = layout.GENERIC, add_self_matches: bool = False) -> None:
    """TSV DB: make an entry of each run of lines that start with the same key."""
    one_of("--output-dbtype", output_dbtype, layout.KINDS_OF_TEXT)
    with new_database(output, output_dbtype, table) as writer:
        writer.add_all((key, b"%d\n" % key * add_self_matches + entry) for key, entry in entries_of_table(table))


def prefixid(database: str, output: str, *, prefix: str = "", mapping_file: str = "", tsv: bool = False) -> None:
    """DB OUTPUT: start each line with its entry's key, or a prefix, or the key's id in the DB --mapping-file."""
    entries = Database(database)
    ids = {int(key): name for key, name, *_ in table_rows(f"{mapping_file}.lookup", 2)} if mapping_file else {}

    def text(key: int, entry: bytes) -> bytes:
        if mapping_file and not prefix and entry and key not in ids:
            raise InputError(f"{mapping_file}.lookup: has no key {key}; were the databases mixed up?")
        start = os.fsencode(prefix) or ids.get(key) or b"%d" % key
        return b"".join(b"%b\t%b\n" % (start, line) for line in entry.splitlines())

    texts = ((key, text(key, entry)) for key, entry in entries)
    if tsv:
        return write_text(output, texts, False, database)
    with new_database(output, entries.kind, database) as writer:
        return writer.add_all(texts)


def result2flat(query: str, target: str, result: str, output: str, *, use_fasta_header: bool = False) -> None:
    """QUERY TARGET RESULT OUTPUT: write each entry under a line with > and its id."""
    database, queries, targets = Database(result), Headers(query), Headers(target)
    has_keys = database.kind in (layout.ALIGNMENTS, layout.CLUSTERS, layout.CANDIDATES, layout.STRANDED_CANDIDATES)

    def text(key: int, entry: bytes) -> bytes:
        if use_fasta_header and has_keys:
            entry = b"".join(b"%b%b\n" % (targets.id(member), rest) for member, rest in database.lines(entry, key))
        return b">%b\n%b" % (queries[key] + b" " if use_fasta_header else queries.id(key), entry)

    write_text(output, ((key, text(key, entry)) for key, entry in database), False, query, target, result)


def convert2fasta(database: str, output: str, *, use_header_file: bool = False) -> None:
    """DB OUTPUT: write the sequences as FASTA."""
    sequences, headers = Database(database), Headers(database)
    keys = (key for key, _, _ in (Database(f"{database}_h") if use_header_file else sequences).places())
    write_text(output, ((key, b">%b\n%b\n" % (headers[key], sequences.sequence(key))) for key in keys), False, database)


def createseqfiledb(
    database: str, result: str, output: str, *, min_sequences: int = 1, max_sequences: int = 2147483647
) -> None:
    """DB RESULT OUTPUT: write each cluster's members as an entry of FASTA."""
    sequences, headers, clusters = Database(database, *layout.SEQUENCE_KINDS), Headers(database), Database(result)
    with new_database(output, layout.GENERIC, database, result) as writer:
        for key, entry in clusters:
            if min_sequences <= len(members := clusters.lines(entry, key)) <= max_sequences:
                writer.add(key, b"".join(b">%b\n%b\n" % (headers[one], sequences.sequence(one)) for one, _ in members))


def result2repseq(database: str, result: str, output: str) -> None:
    """DB RESULT OUTPUT: keep the first sequence of each entry, under the entry's key."""
    sequences, clusters = Database(database, *layout.SEQUENCE_KINDS), Database(result)
    with Outputs(database, result) as outputs:
        writer = outputs.sequences(output, sequences.kind, database)
        for key, entry in clusters:
            for first, _ in clusters.lines(entry.partition(b"\n")[0], key):
                writer.add(key, sequences[first])
