"""Fetch a public database and build it."""

import re
from pathlib import Path

from kinseek.api.database import Database, write_database
from kinseek.base.errors import OptionError
from kinseek.base.output_files import PathName, as_output_error, check_writable
from kinseek.base.report import log
from kinseek.io.fetching import Fetcher
from kinseek.store.building import DatabaseBuilder
from kinseek.workflows.downloads import profiles, sequences, structures

SOURCES = sequences.SOURCES | profiles.SOURCES | structures.SOURCES
_OTHER_NAMES = {
    "UniProtKB/Swiss-Prot": "swissprot",
    "UniProtKB/TrEMBL": "trembl",
    "nr_cluster_seq": "clusterednr",
    "Pfam-A.seed": "pfam",
    "pdb100_230517": "colabfold-templates",
}


def _simplified(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def download(name: str, path: PathName, *, mirror: str | None = None, threads: int | None = None) -> Database:
    """Fetch a public database, such as swissprot, pfam or pdb100, and build it at `path`. docs/database.md lists them.

    Files wait in `path`.download until the database is whole, so the same call goes on after an interruption.
    With `mirror`, https://HOST/PATH is fetched from `mirror`/HOST/PATH.
    """
    keys = {
        _simplified(spelling): key for spelling, key in (*zip(SOURCES, SOURCES, strict=True), *_OTHER_NAMES.items())
    }
    if not (key := keys.get(_simplified(name))):
        raise OptionError(f"unknown database {name!r}; there are {', '.join(SOURCES)}")
    if key == "pdb":
        log.info("pdb has the sequences of the PDB; its structures are pdb100")
    check_writable(path)
    fetcher = Fetcher(Path(f"{path}.download"), mirror)
    with as_output_error(fetcher.folder), fetcher.discarding_unreadable():
        fetched = SOURCES[key](fetcher)
        builder = DatabaseBuilder(path, {}, {"origin": {"source": key, "release": fetched.release}})
        options = {"threads": threads, **fetched.options}
        report = write_database(builder, fetched.inputs, None, fetched.taxdump, fetched.maps, options)
        fetcher.clean()
    database = Database.open(path)
    if fetched.wants_index:
        database.create_index(prefilter="auto", threads=threads)
    database.report = report
    return database
