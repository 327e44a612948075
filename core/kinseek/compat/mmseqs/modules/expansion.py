"""These modules take hits from representatives to their clusters' members, and pair the hits of a complex's chains."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.base.byte_sources import LONGEST_RECORD
from kinseek.base.system import usable_cores
from kinseek.compat.mmseqs import alignments, layout
from kinseek.compat.mmseqs.alignments import BITS, EVALUE, QLEN, TARGET, TLEN, Alignments
from kinseek.compat.mmseqs.databases import Database, Outputs, new_database, table_rows
from kinseek.compat.mmseqs.flags import one_of
from kinseek.compat.mmseqs.modules.flat_files import entries_of_table
from kinseek.compat.mmseqs.parallel import mapped
from kinseek.compat.mmseqs.query_rows import Letters, a3m_rows, chained, integers
from kinseek.config.choosing import instance_of
from kinseek.jit import Array
from kinseek.plugin import Alphabet, offsets_of
from kinseek.plugin.ragged import runs_by_size
from kinseek.profiles import diversity

_ABSENT_LINE = b"%d\t0\t0.000\t0.000E+00\t-1\t0\t0\t-1\t0\t0\t1M\n"
"""This stands for a species that a chain lacks. Its key must be some target's."""
_LINE = b"%b\t%b\t%d\t%d\t%b\t%d\t%d\t%b\t%b\n"
_BYTES_AT_ONCE = 1 << 20
"""Clusters whose entries have about this many bytes together are expanded at once."""


def _unlike_members(members: Alignments, sequences: Letters, max_seq_id: float) -> Array:
    """Return the first line of each cluster, and those that are not too like a kept one of theirs."""
    clusters, widths = np.repeat(np.arange(len(members.counts)), members.counts), integers(members, QLEN)
    rows = a3m_rows(members, widths.clip(0, LONGEST_RECORD), sequences, with_insertions=False)
    if len(rows) < len(members):
        cluster = members.queries[len(rows)]
        raise InputError(
            f"the cluster {cluster}: its alignments do not fit the sequences; were the databases mixed up?"
        )
    track, kept = instance_of(Alphabet, "protein").tracks[0], []
    # Rows are padded to one width, so clusters of like widths go together.
    classes = np.log2(widths.clip(128)).astype(np.int64)[offsets_of(members.counts)[clusters]]
    for some in (np.flatnonzero(classes == each) for each in np.unique(classes)):
        own, lengths = rows.take(some), np.diff(rows.offsets)[some]
        codes = np.full((len(some), max(1, lengths.max())), diversity.GAP, np.uint8)
        codes[np.arange(codes.shape[1]) < lengths[:, None]] = np.where(
            own.data == ord("-"), diversity.GAP, track.encode(own.data)
        )
        kept.append(some[diversity.unlike_within_groups(codes, clusters[some], max_seq_id, track)])
    return np.unique(np.concatenate([*kept, np.flatnonzero(np.diff(clusters, prepend=-1))]))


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

    letters = Letters(sequences)

    def expanded(lines: Alignments, chosen: Array, entries: list[tuple[int, bytes]]) -> Iterator[tuple[bytes, bytes]]:
        """Yield the key and the line of each member of the chosen hits' clusters."""
        of_members = Alignments(clusters, entries)
        if not all(of_members.cigars):
            key = of_members.queries[of_members.cigars.index(b"")]
            raise InputError(f"{clusters}, entry {key}: has no CIGARs, which expandaln needs; align with -a")
        kept = np.arange(len(of_members))
        if expand_filter_clusters and len(kept):
            kept = _unlike_members(of_members, letters, max_seq_id)
        owners = chosen.repeat(of_members.counts)[kept]
        ends, cigars = chained(lines, owners, of_members, kept)
        scores = list(map(b"\t".join, zip(*lines.texts[BITS : EVALUE + 1], strict=True)))
        for hit, line, (i, k, j, m), cigar in zip(
            owners.tolist(), kept.tolist(), ends.tolist(), cigars.raw(), strict=True
        ):
            if cigar:
                member, lengths = of_members.texts[TARGET][line], (lines.texts[QLEN][hit], of_members.texts[TLEN][line])
                yield member, _LINE % (member, scores[hit], i, k, lengths[0], j, m, lengths[1], cigar)

    def expand_entry(entry: tuple[int, bytes]) -> tuple[int, bytes]:
        lines, by_member = Alignments(result, [entry]), dict[bytes, bytes]()
        chosen = np.flatnonzero(np.array(lines.evalues) <= e)
        entries = [(key, stored[key]) for key in integers(lines, TARGET)[chosen].tolist()]
        sizes = np.array([len(text) for _, text in entries], np.int64)
        for run in runs_by_size(sizes, _BYTES_AT_ONCE) if entries else ():
            for member, line in expanded(lines, chosen[run], entries[run]):
                by_member.setdefault(member, line)
        return entry[0], b"".join(by_member.values())

    with new_database(output, layout.ALIGNMENTS, query, members, result, clusters) as writer:
        writer.add_all(mapped(expand_entry, hits, threads))


def _taxids_of(database: str, keys: set[int]) -> dict[int, int]:
    """Return the taxids of those of these keys that have one."""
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
