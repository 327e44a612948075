"""These sources are Foldseek's ready-made databases, which bring their own clusters and taxonomy."""

import contextlib
import re
import shutil
from pathlib import Path, PurePosixPath

from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError
from kinseek.io.fetching import Fetcher
from kinseek.io.files import tar_members
from kinseek.workflows.downloads.sources import Fetched, Source, release_in

_FOLDSEEK = "foldseek.steineggerlab.workers.dev"
_BFVD = "bfvd.steineggerlab.workers.dev"
_ESM_ATLAS = "raw.githubusercontent.com/facebookresearch/esm/main/scripts/atlas/v0/highquality_clust30/foldseekdb.txt"
_STATES_TYPE = "_ss.dbtype"


def _unpack(archive: Path, folder: Path) -> None:
    """Unpack flat. Only the last part of a name or a link counts, so nothing leads out of the folder."""

    def cleared(name: str) -> Path:
        (path := folder / PurePosixPath(name).name).unlink(missing_ok=True)
        return path

    def link(name: str, target: str) -> None:
        cleared(name).symlink_to(PurePosixPath(target).name)

    with contextlib.closing(open_source(str(archive))) as source:
        for member, _ in tar_members(source, on_link=link):
            with cleared(member.name).open("wb") as file:
                shutil.copyfileobj(member, file, 1 << 20)


def _database_in(folder: Path, location: str) -> str:
    if not (paths := [str(path).removesuffix(_STATES_TYPE) for path in folder.glob(f"*{_STATES_TYPE}")]):
        raise InputError(f"{location}: holds no Foldseek database")
    return min(paths, key=len)


def _archives(*stems: str, host: str = _FOLDSEEK, note: str | None = None) -> Source:
    def fetch(fetcher: Fetcher) -> Fetched:
        release = release_in(fetcher, f"{host}/{note or stems[0]}.version")
        archives, folder = [fetcher.file(f"{host}/{stem}.tar.gz") for stem in stems], fetcher.subfolder("unpacked")
        for archive in archives:
            _unpack(archive, folder)
        return Fetched(_database_in(folder, f"{host}/{archives[0].name}"), release, options={})

    return fetch


def _esm_atlas(fetcher: Fetcher) -> Fetched:
    for location in re.findall(r"https?://(\S+/[^\s/.][^\s/]*)", fetcher.text(_ESM_ATLAS)):
        fetcher.file(location)
    return Fetched(_database_in(fetcher.folder, _ESM_ATLAS), "v0", options={})


SOURCES: dict[str, Source] = {
    "pdb100": _archives("pdb100"),
    "alphafold/swiss-prot": _archives("afdb_swissprot"),
    "alphafold/proteome": _archives("afdb_proteome"),
    "alphafold/uniprot50-minimal": _archives("afdb50"),
    "alphafold/uniprot50": _archives("afdb50", "afdb50clusearch"),
    "alphafold/uniprot": _archives("afdb"),
    "cath50": _archives("cath50"),
    "bfmd": _archives("bfmd"),
    "ted": _archives("teddb"),
    "ted50": _archives("teddb_afdb50"),
    "bfvd": _archives("bfvd_foldseekdb", host=_BFVD, note="bfvd"),
    "esmatlas30": _esm_atlas,
}
