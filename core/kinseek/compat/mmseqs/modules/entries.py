"""These modules choose, join and unpack the entries of any database."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from kinseek import InputError, OptionError
from kinseek.base.processes import start_child
from kinseek.base.report import log
from kinseek.base.system import usable_cores
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.databases import Database, Outputs, first_words, new_database, table_rows
from kinseek.compat.mmseqs.flags import one_of


def _listed_keys(listing: str, database: str, by_id: bool) -> list[int]:
    words = first_words(listing)
    if by_id:
        keys = {name: key for key, name, *_ in reversed(list(table_rows(f"{database}.lookup", 2)))}
        if absent := [word for word in words if word not in keys]:
            log.warning("%s: lacks %d of the ids, such as %s", database, len(absent), absent[0].decode("latin-1"))
        words = [keys[word] for word in words if word in keys]
    elif wrong := [word for word in words if not word.isdigit()]:
        raise InputError(f"{listing}: has {wrong[0][:40].decode('latin-1')!r} for a key; for ids, give --id-mode 1")
    return sorted(set(map(int, words)))


def createsubdb(listing: str, database: str, output: str, *, subdb_mode: int = 0, id_mode: int = 0) -> None:
    """KEYS DB OUTPUT: keep the entries that a file or another database's index names."""
    one_of("--id-mode", id_mode, (0, 1))
    whole, listed = Database(database), _listed_keys(listing, database, bool(id_mode))
    if len(keys := [key for key in listed if key in whole]) < len(listed):
        log.warning("%s: lacks %d of the keys", database, len(listed) - len(keys))
    write_subset(keys, database, output, subdb_mode, listing)


def write_subset(keys: Sequence[int], database: str, output: str, subdb_mode: int, *inputs: str) -> None:
    """Write a database with these keys. In mode 1 it links to the data."""
    one_of("--subdb-mode", subdb_mode, (0, 1))
    with Outputs(database, *inputs) as outputs:
        outputs.link_all(output, database, layout.companions(database))
        for suffix in ("", *(part for part in layout.STRUCTURE_PARTS if layout.exists(database + part))):
            part = Database(database + suffix)
            if subdb_mode:
                index = outputs.index_and_type(output + suffix, part.dbtype)
                index.writelines(b"%d\t%d\t%d\n" % (key, *place) for key in keys if (place := part.place(key)))
                outputs.link_all(output, database, layout.data_files(part.path))
            else:
                outputs.database(output + suffix, part.kind).add_all((key, part[key]) for key in keys)


def splitdb(database: str, output: str, *, split: int = 0, split_aa: bool = False) -> None:
    """DB OUTPUT: split into OUTPUT_0_N, OUTPUT_1_N and so on, with as many entries each, or as many bytes."""
    places = sorted(Database(database).places())
    if not 1 <= split <= len(places):
        raise OptionError(f"--split is {split}, but must be from 1 to the {len(places):,} entries of {database}")
    parts: list[list[int]] = [[] for _ in range(split)]
    most_bytes, part, filled = -(-sum(size for *_, size in places) // split), 0, 0
    for number, (key, _, size) in enumerate(places):
        if not split_aa or split == len(places):
            part = min(number // (len(places) // split), split - 1)
        elif filled >= most_bytes:
            part, filled = part + 1, 0
        parts[part].append(key)
        filled += size
    for number, keys in enumerate(parts):
        write_subset(keys, database, f"{output}_{number}_{split}", 0)


def concatdbs(first: str, second: str, output: str, *, preserve_keys: bool = False) -> None:
    """DB DB OUTPUT: join two databases. The second one's entries get new keys; join the headers in the same way."""
    databases = Database(first), Database(second)
    keys, other_keys = (each.keys() for each in databases)
    if preserve_keys and (shared := set(keys) & set(other_keys)):
        raise InputError(f"{second}: shares the key {min(shared)} with {first}, so --preserve-keys does not apply")
    start = max(keys, default=-1) + 1
    with new_database(output, databases[0].kind, first, second) as writer:
        writer.add_all(databases[0])
        for number, key in enumerate(other_keys, start):
            writer.add(key if preserve_keys else number, databases[1][key])


def mergedbs(keyed: str, output: str, *inputs: str, prefixes: str = "", merge_stop_empty: bool = False) -> None:
    """DB OUTPUT INPUT...: for each key of DB, join the entries of the inputs."""
    databases, starts = list(map(Database, inputs)), [*prefixes.encode().split(b","), *[b""] * len(inputs)]

    def parts(key: int) -> Iterator[bytes]:
        for database, start in zip(databases, starts, strict=False):
            if key in database:
                if not (entry := database[key]) and merge_stop_empty:
                    return
                yield start + entry

    with new_database(output, databases[0].kind, keyed, *inputs) as writer:
        writer.add_all((key, b"".join(parts(key))) for key in Database(keyed).keys())  # noqa: SIM118


def unpackdb(database: str, folder: str, *, unpack_name_mode: int = 1, unpack_suffix: str = "") -> None:
    """DB FOLDER: write each entry to a file, named by its id or else its key."""
    import gzip

    one_of("--unpack-name-mode", unpack_name_mode, (0, 1))
    entries, lookup, taken = Database(database), f"{database}.lookup", set[str]()
    has_ids = unpack_name_mode and Path(lookup).exists()
    ids = {int(key): os.fsdecode(name) for key, name, *_ in table_rows(lookup, 2)} if has_ids else {}
    Path(folder).mkdir(parents=True, exist_ok=True)
    for key, entry in entries:
        # An id is the user's text, and must neither lead out of the folder nor replace another entry's file.
        name = re.sub(r'^\.|[\x00-\x1f/\\:*?"<>|]', "_", ids.get(key) or str(key))[:200]
        taken.add(name := f"{name}_{key}" if name in taken else name)
        with Outputs(database, durable=False) as outputs:  # Waiting for the disk would take most of the time.
            file = outputs.file(os.fspath(Path(folder, name + unpack_suffix)))
            file.write(gzip.compress(entry) if unpack_suffix.endswith(".gz") else entry)


def apply(database: str, output: str, *command: str, threads: int = usable_cores()) -> None:
    """DB OUTPUT -- PROGRAM...: pipe each entry through a program, which finds its key in $MMSEQS_ENTRY_NAME."""
    import subprocess
    from concurrent.futures import ThreadPoolExecutor

    def run(item: tuple[int, bytes]) -> tuple[int, bytes]:
        environment = {**os.environ, "MMSEQS_ENTRY_NAME": str(item[0])}
        with start_child(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as process:
            answer, _ = process.communicate(item[1])
        if process.returncode:
            raise OptionError(f"{database}, entry {item[0]}: {command[0]} ended with status {process.returncode}")
        return item[0], answer

    entries = iter(Database(database))
    pool = ThreadPoolExecutor(threads)
    try:
        with new_database(output, layout.GENERIC, database) as writer:
            while some := list(islice(entries, 16 * threads)):
                writer.add_all(pool.map(run, some))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # The programs that still run end with this process.
