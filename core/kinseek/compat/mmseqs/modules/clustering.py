"""These modules cluster. An entry of their results has a representative's key, and lists it and then its members."""

import hashlib
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

import kinseek
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.cache import cache_of
from kinseek.compat.mmseqs.comparing import Keys, Sequences, as_targets, options_for
from kinseek.compat.mmseqs.databases import Database, Headers, Outputs, Writer, table_rows
from kinseek.compat.mmseqs.flags import Flags, one_of
from kinseek.compat.mmseqs.modules.searching import refuse_existing


def _write_clusters(clusters: kinseek.Clusters, keys: Keys, empty_keys: Iterable[int], writer: Writer) -> None:
    with clusters:
        leaders = keys[clusters.representative_indices]
    order = np.lexsort((keys, keys != leaders, leaders))
    for members in np.split(keys[order], np.flatnonzero(np.diff(leaders[order])) + 1):
        writer.add(int(members[0]), b"%d\n" * len(members) % tuple(members.tolist()))
    writer.add_all((key, b"%d\n" % key) for key in empty_keys)


def _cluster(database: str, result: str, tmp: str, flags: Flags, **defaults: Any) -> None:
    refuse_existing(result)
    sequences = Sequences(database)
    options = defaults | options_for(kinseek.cluster, flags, sequences, sequences)
    # The same job goes on from its journal in TMP after a kill, and another job cannot be confused by it.
    job = repr((cache_of(database), sorted((name, each) for name, each in options.items() if name != "threads")))
    with Outputs(database) as outputs:
        writer, (source, sequences) = outputs.database(result, layout.CLUSTERS), as_targets(database, options)
        journal = Path(tmp, hashlib.sha256(f"{job}{result}".encode(errors="replace")).hexdigest()[:16])
        clusters = kinseek.cluster(source, resume=journal, **options)
        _write_clusters(clusters, sequences.record_keys, sequences.empty_keys, writer)


def cluster(database: str, result: str, tmp: str, *, flags: Flags) -> None:
    """DB RESULT TMP: cluster by a cascade of searches."""
    _cluster(database, result, tmp, flags)


def linclust(database: str, result: str, tmp: str, *, flags: Flags) -> None:
    """DB RESULT TMP: cluster in linear time, by default at 90% identity."""
    _cluster(database, result, tmp, flags, linear=True, min_seq_id=0.9)


def _named_by_key(sequences: Sequences, names: Iterable[int]) -> Iterator[tuple[str, str]]:
    """Yield the records with numbers for ids, as their own ids may repeat. None of them may be read as empty."""
    unknown = b"N" if sequences.kind == layout.NUCLEOTIDES else b"X"
    for name, key in zip(names, sequences.record_keys.tolist(), strict=True):
        yield str(name), re.sub(rb"[^A-Za-z]", unknown, sequences.sequence(key) or unknown).decode()


def _name_of(file: IO[bytes]) -> str:
    """Return a path by which to read a nameless file, which even a killed process does not leave behind."""
    file.flush()
    file.seek(0)
    return f"/dev/fd/{file.fileno()}"


def _type_of(sequences: Sequences) -> str:
    return "dna" if sequences.kind == layout.NUCLEOTIDES else "protein"


def clust(database: str, result: str, output: str, *, cluster_mode: int = 0, similarity_type: int = 2) -> None:
    """DB RESULT OUTPUT: cluster by the pairs of a result."""
    one_of("--cluster-mode", cluster_mode, range(4))
    sequences, pairs = Sequences(database), Database(result)
    keys, empty = sequences.record_keys, set(sequences.empty_keys)
    score = 2 if similarity_type == 2 and pairs.kind == layout.ALIGNMENTS else 1
    with Outputs(database, result) as outputs, tempfile.TemporaryFile(dir=Path(output).parent) as table:
        writer = outputs.database(output, layout.CLUSTERS)
        table.write(b"query\ttarget\tbits\n")
        for key, entry in pairs:
            for target, rest in pairs.lines(entry, key):
                if not empty & {key, target}:
                    value = [*rest.split(b"\t"), b"1"][score]
                    table.write(b"%d\t%d\t%b\n" % (key, target, value + b"e3" * (score == 2)))
        records, mode = _named_by_key(sequences, keys.tolist()), min(cluster_mode, 2)
        clusters = kinseek.cluster(
            records, hits=_name_of(table), cluster_mode=mode, coverage=0, target_type=_type_of(sequences)
        )
        _write_clusters(clusters, keys, empty, writer)


def _keys_after_update(old: Sequences, new: Sequences) -> dict[int, int]:
    """Map each key of the new database to the key that its id had in the old one, or else to an unused key."""
    old_ids, new_ids, unused = Headers(old.path), Headers(new.path), max([*old.keys(), *new.keys()]) + 1
    earlier, keys = {old_ids.id(key): key for key in reversed(old.keys())}, {}
    for key in new.keys():  # noqa: SIM118
        keys[key] = earlier.pop(new_ids.id(key), unused)
        unused += keys[key] == unused
    return keys


def clusterupdate(old: str, new: str, old_result: str, mapped: str, result: str, tmp: str, *, flags: Flags) -> None:
    """OLD NEW OLD_CLUSTERS MAPPED CLUSTERS TMP: update a clustering. MAPPED gets NEW, with the old keys for old ids."""
    refuse_existing(result)
    sequences, earlier = Sequences(new), Database(old_result)
    keys = _keys_after_update(Sequences(old), sequences)
    options = options_for(kinseek.cluster, flags, sequences, sequences)
    options["target_type"] = _type_of(sequences)
    with Outputs(old, new, old_result) as outputs, tempfile.TemporaryFile(dir=tmp) as table:
        outputs.replace_sequences(mapped)
        for suffix in ("", "_h"):
            part = Database(new + suffix)
            outputs.database(mapped + suffix, part.kind).add_all((keys[key], part[key]) for key in keys)
        if Path(f"{new}.lookup").exists() and Path(f"{new}.source").exists():
            rows = sorted((keys[int(key)], rest) for key, *rest in table_rows(f"{new}.lookup", 3) if int(key) in keys)
            outputs.file(f"{mapped}.lookup").writelines(b"%d\t%b\n" % (key, b"\t".join(rest)) for key, rest in rows)
            outputs.link(f"{mapped}.source", f"{new}.source")
        table.writelines(b"%d\t%d\n" % (key, one) for key, entry in earlier for one, _ in earlier.lines(entry, key))
        writer, names = outputs.database(result, layout.CLUSTERS), [keys[key] for key in sequences.record_keys.tolist()]
        clusters = kinseek.cluster(_named_by_key(sequences, names), update=_name_of(table), **options)
        _write_clusters(clusters, np.array(names), map(keys.__getitem__, sequences.empty_keys), writer)
