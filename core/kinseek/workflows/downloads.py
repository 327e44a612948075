"""Fetch a public database and build it."""

import contextlib
import io
import re
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from kinseek.api.database import Database, write_database
from kinseek.api.profile import Profile
from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError, OptionError
from kinseek.base.output_files import PathName, as_output_error, check_writable
from kinseek.io.fetching import Fetcher
from kinseek.io.rows import read_rows
from kinseek.store.building import DatabaseBuilder

_UNIPROT = "ftp.uniprot.org/pub/databases/uniprot/current_release"
_TAXDUMP = "ftp.ncbi.nlm.nih.gov/pub/taxonomy/taxdump.tar.gz"
_PDB = "files.wwpdb.org/pub/pdb/derived_data/pdb_seqres.txt.gz"
_SIFTS = "ftp.ebi.ac.uk/pub/databases/msd/sifts/flatfiles/tsv/pdb_chain_taxonomy.tsv.gz"
_PFAM = "ftp.ebi.ac.uk/pub/databases/Pfam/current_release"


class _Fetched(NamedTuple):
    """This is a downloaded source, in the form that `write_database` takes."""

    inputs: Any
    release: str
    has_taxa: bool = True
    maps: tuple[Path, ...] = ()


def _find(pattern: str, text: str, location: str, what: str) -> str:
    if not (match := re.search(pattern, text, re.DOTALL)):
        raise InputError(f"{location}: does not give {what}")
    return match[1]


def _uniprot(folder: str, file: str) -> Callable[[Fetcher], _Fetched]:
    def fetch(fetcher: Fetcher) -> _Fetched:
        text = fetcher.text(listing := f"{_UNIPROT}/{folder}/RELEASE.metalink")
        entry = rf'<file name="{re.escape(file)}"(?:(?!</file>).)*<hash type="md5">\s*([0-9a-f]{{32}})'
        release = _find(r"<version>\s*([^<\s]+)", text, listing, "the release")
        return _Fetched(
            fetcher.file(f"{_UNIPROT}/{folder}/{file}", _find(entry, text, listing, f"a checksum for {file}")), release
        )

    return fetch


def _protein_chains(path: Path) -> Iterator[tuple[str, str]]:
    with io.TextIOWrapper(io.BufferedReader(open_source(str(path))), errors="replace") as lines:
        header, residues = "", list[str]()
        for line in chain(lines, ">"):
            if not line.startswith(">"):
                residues.append(line)
                continue
            if " mol:protein" in header:
                yield header, "".join(residues)
            header, residues = line[1:].strip(), []


def _pdb(fetcher: Fetcher) -> _Fetched:
    sequences, taxa, chains = fetcher.file(_PDB), fetcher.file(_SIFTS), fetcher.place("chains.tsv")
    with contextlib.closing(open_source(str(taxa))) as source, chains.open("wb") as file:
        for rows in read_rows(source, ord("\t"), 3):
            entries = zip(*(rows.column(index).texts().raw() for index in range(3)), strict=True)
            file.writelines(b"%b_%b\t%b\n" % entry for entry in entries if entry[2].isdigit())
    return _Fetched(_protein_chains(sequences), fetcher.last_modified(_PDB), maps=(chains,))


def _pfam(fetcher: Fetcher) -> _Fetched:
    version, sums = f"{_PFAM}/Pfam.version.gz", f"{_PFAM}/md5_checksums"
    release = _find(r"release\s*:\s*(\S+)", fetcher.text(version), version, "the release")
    seeds = fetcher.file(
        f"{_PFAM}/Pfam-A.seed.gz",
        _find(r"([0-9a-f]{32})\s+\*?Pfam-A\.seed\.gz", fetcher.text(sums), sums, "a checksum"),
    )
    return _Fetched(Profile.read(seeds, alphabet="protein", match_mode=1), release, has_taxa=False)


SOURCES = {
    "swissprot": _uniprot("knowledgebase/complete", "uniprot_sprot.fasta.gz"),
    "uniref50": _uniprot("uniref/uniref50", "uniref50.fasta.gz"),
    "uniref90": _uniprot("uniref/uniref90", "uniref90.fasta.gz"),
    "pdb": _pdb,
    "pfam": _pfam,
}


def download(name: str, path: PathName, *, mirror: str | None = None, threads: int | None = None) -> Database:
    """Fetch swissprot, uniref50, uniref90, pdb or pfam, and build a database of it at `path`.

    Files wait in `path`.download until the database is whole, so the same call goes on after an interruption.
    With `mirror`, https://HOST/PATH is fetched from `mirror`/HOST/PATH.
    """
    key = re.sub(r"[^a-z0-9]", "", name.lower()).removesuffix("aseed")
    if key not in SOURCES:
        raise OptionError(f"unknown database {name!r}; there are {', '.join(SOURCES)}")
    check_writable(path)
    fetcher = Fetcher(Path(f"{path}.download"), mirror)
    with as_output_error(fetcher.folder):
        fetched, taxdump = SOURCES[key](fetcher), None
        if fetched.has_taxa:
            taxdump = fetcher.file(
                _TAXDUMP, _find(r"([0-9a-f]{32})", fetcher.text(f"{_TAXDUMP}.md5"), f"{_TAXDUMP}.md5", "a checksum")
            )
        builder = DatabaseBuilder(path, {}, {"origin": {"source": key, "release": fetched.release}})
        options = {"threads": threads, "alphabet": "protein", "target_type": "protein"}
        report = write_database(builder, fetched.inputs, None, taxdump, fetched.maps, options)
        fetcher.clean()
    database = Database.open(path)
    database.report = report
    return database
