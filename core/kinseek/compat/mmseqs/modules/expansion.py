"""These modules take hits from representatives to their clusters' members, and pair the hits of a complex's chains."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import kinseek
from kinseek import InputError
from kinseek.base.system import usable_cores
from kinseek.compat.mmseqs import alignments, layout
from kinseek.compat.mmseqs.alignments import BITS, EVALUE, QLEN, QSTART, TARGET, TLEN, TSTART, Alignments
from kinseek.compat.mmseqs.databases import Database, Outputs, new_database, table_rows
from kinseek.compat.mmseqs.flags import one_of
from kinseek.compat.mmseqs.modules.flat_files import entries_of_table
from kinseek.compat.mmseqs.modules.msas import row_of
from kinseek.compat.mmseqs.parallel import mapped

_ABSENT_LINE = b"%d\t0\t0.000\t0.000E+00\t-1\t0\t0\t-1\t0\t0\t1M\n"
"""This stands for a species that a chain lacks. Its key must be some target's."""
Block = tuple[int, int, int]
"""This is a stretch without gaps: where it starts in the query and in the target, and its length."""


def _blocks(lines: Alignments, line: int) -> list[Block]:
    blocks, i, j = [], lines.integers(QSTART)[line], lines.integers(TSTART)[line]
    for length, operation in alignments.runs_of(lines.cigars[line]):
        if operation == b"M":
            blocks.append((i, j, length))
        i, j = i + length * (operation != b"D"), j + length * (operation != b"I")
    return blocks


def _chained(first: list[Block], second: list[Block]) -> Iterator[Block]:
    """Yield the blocks that align the first alignment's query to the second's target, through the sequence between."""
    done = 0
    for i, j, length in first:
        while done < len(second) and second[done][0] + second[done][2] <= j:
            done += 1
        for k, m, size in second[done:]:
            if k >= j + length:
                break
            start = max(j, k)
            yield i + start - j, m + start - k, min(j + length, k + size) - start


def _cigar(blocks: list[Block]) -> bytes:
    runs, matches, (i, j, _) = [], 0, blocks[0]
    for k, m, size in blocks:
        if k > i or m > j:
            runs.append(b"%dM%b%b" % (matches, b"%dI" % (k - i) if k > i else b"", b"%dD" % (m - j) if m > j else b""))
            matches = 0
        i, j, matches = k + size, m + size, matches + size
    return b"%b%dM" % (b"".join(runs), matches)


def expandaln(
    query: str,
    members: str,
    result: str,
    clusters: str,
    output: str,
    *,
    e: float = 0.001,
    expansion_mode: int = 0,
    expand_filter_clusters: int = 0,
    max_seq_id: float = 0.9,
    threads: int = usable_cores(),
) -> None:
    """QUERY MEMBERS RESULT CLUSTERS OUTPUT: replace each hit by its cluster's members, which keep its scores."""
    one_of("--expansion-mode", expansion_mode, [0])
    Database(query, *layout.SEQUENCE_KINDS)
    clusters = f"{clusters.removesuffix('_seq')}_aln" if clusters == members else clusters  # Both were DB.idx.
    sequences, hits, stored = Database(members, layout.PROTEINS), Database(result), Database(clusters)
    if not alignments.has_cigars(hits):
        raise InputError(f"{result}: has no CIGARs, which expandaln needs; search with -a")

    @lru_cache(1 << 12)
    def cluster_of(key: int) -> list[tuple[bytes, bytes, list[Block]]]:
        """Return each member's key, its length, and its alignment to the representative."""
        lines = Alignments(clusters, [(key, stored[key])])
        if not all(lines.cigars):
            raise InputError(f"{clusters}, entry {key}: has no CIGARs, which expandaln needs; align with -a")
        kept = list(range(len(lines)))
        if expand_filter_clusters and len(lines) > 1:
            rows = [row_of(lines, line, lines.integers(QLEN)[0], sequences.sequence).letters for line in kept]
            kept = kinseek.filter_rows(rows, max_seq_id=max_seq_id)
        return [(lines.texts[TARGET][line], lines.texts[TLEN][line], _blocks(lines, line)) for line in kept]

    def expanded(lines: Alignments) -> Iterator[bytes]:
        seen = set()
        for line, (key, evalue) in enumerate(zip(lines.integers(TARGET), lines.evalues, strict=True)):
            scores = b"\t".join(column[line] for column in lines.texts[BITS : EVALUE + 1])
            own = _blocks(lines, line)
            for member, length, blocks in cluster_of(key) if evalue <= e else ():
                if member not in seen and (chain := list(_chained(own, blocks))):
                    seen.add(member)
                    (i, j, _), (k, m, size) = chain[0], chain[-1]
                    ends = i, k + size - 1, lines.texts[QLEN][line], j, m + size - 1, length
                    yield b"%b\t%b\t%d\t%d\t%b\t%d\t%d\t%b\t%b\n" % (member, scores, *ends, _cigar(chain))

    def expand_entry(entry: tuple[int, bytes]) -> tuple[int, bytes]:
        return entry[0], b"".join(expanded(Alignments(result, [entry])))

    with new_database(output, layout.ALIGNMENTS, query, members, result, clusters) as writer:
        writer.add_all(mapped(expand_entry, hits, threads))


def _taxids_of(database: str, keys: set[int]) -> dict[int, int]:
    """Return the taxids of those of these keys that have one."""
    import numpy as np

    from kinseek.compat.mmseqs.comparing import database_reader

    files = (f"{name}_mapping" for name in (database, database.removesuffix("_seq")))
    if not (mapping := next(filter(os.path.exists, files), None)):
        raise InputError(f"{database}: has no taxonomy, as {database}_mapping is missing; run createtaxdb")
    wanted = np.array(sorted(keys), np.int64)
    taxids = database_reader().taxids(mapping, wanted)
    return {key: taxid for key, taxid in zip(wanted.tolist(), taxids.tolist(), strict=True) if taxid}


def pairaln(
    query: str,
    target: str,
    result: str,
    output: str,
    *,
    pairing_mode: int = 0,
    pairing_dummy_mode: int = 0,
    pairing_filter: int = 0,
) -> None:
    """QUERY TARGET RESULT OUTPUT: keep each chain's best hit in the species that 0: two chains have, or 1: all have."""
    one_of("--pairing-mode", pairing_mode, (0, 1))
    one_of("--pairing-dummy-mode", pairing_dummy_mode, (0, 1))
    one_of("--pairing-filter", pairing_filter, [0])
    hits, complexes = Database(result), defaultdict[bytes, list[int]](list)
    for row in table_rows(f"{query}.lookup", 3):
        complexes[row[2]].append(int(row[0]))
    taxid_of = _taxids_of(target, {target_key for key, entry in hits for target_key, _ in hits.lines(entry, key)})

    absent = _ABSENT_LINE % min(taxid_of, default=0) * pairing_dummy_mode

    def best_lines(key: int) -> dict[int, bytes]:
        lines = reversed(hits.lines(hits[key], key) if key in hits else [])
        return {taxid: b"%d%b\n" % line for line in lines if (taxid := taxid_of.get(line[0]))}

    with new_database(output, hits.kind, query, target, result) as writer:
        for keys in complexes.values():
            chains, least = list(map(best_lines, keys)), len(keys) if pairing_mode else min(2, len(keys))
            counts = Counter(taxid for chain in chains for taxid in chain)
            taxids = sorted(each for each in counts if counts[each] >= least)
            for key, chain in zip(keys, chains, strict=True):
                writer.add(key, b"".join(chain.get(taxid, absent) for taxid in taxids))


def tsv2exprofiledb(tables: str, output: str) -> None:
    """TABLES DB: make a clustered database of ColabFold's TABLES.tsv, with those that end in _seq, _h and _aln."""
    parts = {
        "": ("", layout.PROTEINS),
        "_seq": ("_seq", layout.PROTEINS),
        "_seq_h": ("_h", layout.GENERIC),
        "_aln": ("_aln", layout.ALIGNMENTS),
    }
    files = [f"{tables}{suffix}.tsv" for suffix, _ in parts.values()]
    if missing := [file for file in files if not Path(file).exists()]:
        raise InputError(f"{missing[0]}: No such file or directory")
    with Outputs(*files) as outputs:
        for file, (suffix, (_, kind)) in zip(files, parts.items(), strict=True):
            outputs.database(output + suffix, kind).add_all(entries_of_table(file))
        outputs.replace(f"{output}_h")
        for ending in ("", ".index", ".dbtype"):
            outputs.link(f"{output}_h{ending}", f"{output}_seq_h{ending}")
