"""These sources are Foldseek's ready-made databases, which bring their own clusters and taxonomy."""

import re
from pathlib import Path

from kinseek.base.errors import InputError
from kinseek.io.fetching import Fetcher
from kinseek.workflows.downloads.sources import Fetched, Source, release_in, unpack

_FOLDSEEK = "foldseek.steineggerlab.workers.dev"
_BFVD = "bfvd.steineggerlab.workers.dev"
_ESM_ATLAS = "raw.githubusercontent.com/facebookresearch/esm/main/scripts/atlas/v0/highquality_clust30/foldseekdb.txt"
_STATES_TYPE = "_ss.dbtype"


def _database_in(folder: Path, location: str) -> str:
    if not (paths := [str(path).removesuffix(_STATES_TYPE) for path in folder.glob(f"*{_STATES_TYPE}")]):
        raise InputError(f"{location}: holds no Foldseek database")
    return min(paths, key=len)


def _archives(*stems: str, host: str = _FOLDSEEK, note: str | None = None) -> Source:
    def fetch(fetcher: Fetcher) -> Fetched:
        release = release_in(fetcher, f"{host}/{note or stems[0]}.version")
        archives, folder = [fetcher.file(f"{host}/{stem}.tar.gz") for stem in stems], fetcher.subfolder("unpacked")
        for archive in archives:
            unpack(archive, folder)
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
