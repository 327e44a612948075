"""These sources have HMMER's models, or multiple alignments, each of which becomes a profile."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from kinseek.api.profile import Profile
from kinseek.base.errors import InputError
from kinseek.base.report import log
from kinseek.io.fetching import Fetcher
from kinseek.profiles.formats import Msa, read_alignments
from kinseek.workflows.downloads.sources import (
    COLABFOLD,
    TEMPLATES_RELEASE,
    Fetched,
    Source,
    find,
    members_of,
    release_in,
)

_PFAM = "ftp.ebi.ac.uk/pub/databases/Pfam/current_release"
_CDD = "ftp.ncbi.nlm.nih.gov/pub/mmdb/cdd"
_VOGDB = "http://fileshare.csb.univie.ac.at/vog/latest"
_EGGNOG = "http://eggnog5.embl.de/download/eggnog_5.0/per_tax_level"
_EGGNOG_TAXA = (2, 2157, 2759, 10239)
_DBCAN_RELEASE = "14"
_DBCAN = f"http://dbcan-hcc.unl.edu/download/dbCAN-fam-aln-V{_DBCAN_RELEASE}.tar.gz"
_PDB70 = "http://wwwuser.gwdg.de/~compbiol/data/hhsuite/databases/hhsuite_dbs/pdb70_from_mmcif_latest.tar.gz"


def _pfam_release(fetcher: Fetcher) -> str:
    return find(r"release\s*:\s*(\S+)", fetcher.text(version := f"{_PFAM}/Pfam.version.gz"), version, "the release")


def _pfam_a(part: str) -> Source:
    def fetch(fetcher: Fetcher) -> Fetched:
        release, sums = _pfam_release(fetcher), f"{_PFAM}/md5_checksums"
        checksum = find(rf"([0-9a-f]{{32}})\s+\*?Pfam-A\.{part}\.gz", fetcher.text(sums), sums, "a checksum")
        file = fetcher.file(f"{_PFAM}/Pfam-A.{part}.gz", checksum)
        return Fetched(Profile.read(file, alphabet="protein", match_mode=1), release, wants_index=part == "hmm")

    return fetch


def _profiles(archives: Iterable[Path], pattern: str, first_row: int = 0) -> Iterator[Profile]:
    """Yield a profile for each alignment, named by what the pattern's group matches of its file, or else by its first
    row. An alignment that cannot be used is skipped, with a warning.
    """
    for name, member in (found for archive in archives for found in members_of(archive, pattern)):
        try:
            for msa in (each for each in read_alignments(member) if isinstance(each, Msa)):
                rows = msa.rows[first_row:] or msa.rows
                yield Profile.from_alignment(rows, name=name or msa.header, alphabet="protein", match_mode=1)
        except InputError as error:
            if not name:  # All alignments are in this one file.
                raise
            log.warning("skipped %s", error)


def _pfam_b(fetcher: Fetcher) -> Fetched:
    return Fetched(_profiles([fetcher.file(f"{_PFAM}/Pfam-B.tgz")], r"([^.]+).*"), _pfam_release(fetcher))


def _cdd(fetcher: Fetcher) -> Fetched:
    # Each alignment starts with its consensus, which is no member of the family.
    profiles = _profiles([fetcher.file(f"{_CDD}/fasta.tar.gz")], r"(.+)\.FASTA", first_row=1)
    return Fetched(profiles, release_in(fetcher, f"{_CDD}/cdd.info"))


def _eggnog(fetcher: Fetcher) -> Fetched:
    archives = [fetcher.file(f"{_EGGNOG}/{taxid}/{taxid}_raw_algs.tar") for taxid in _EGGNOG_TAXA]
    return Fetched(_profiles(archives, r"(.+)\.raw_alg\.faa\.gz"), "5.0")


def _vogdb(fetcher: Fetcher) -> Fetched:
    profiles = _profiles([fetcher.file(f"{_VOGDB}/vog.raw_algs.tar.gz")], r"(.+)\.msa")
    return Fetched(profiles, release_in(fetcher, f"{_VOGDB}/release.txt"))


def _dbcan(fetcher: Fetcher) -> Fetched:
    return Fetched(_profiles([fetcher.file(_DBCAN)], r"(.+)\.aln"), _DBCAN_RELEASE)


def _pdb70(fetcher: Fetcher) -> Fetched:
    return Fetched(_profiles([fetcher.file(_PDB70)], r"()pdb70_a3m\.ffdata"), fetcher.last_modified(_PDB70))


def _colabfold_template_profiles(fetcher: Fetcher) -> Fetched:
    archive = fetcher.file(f"{COLABFOLD}/pdb100_foldseek_{TEMPLATES_RELEASE}.tar.gz")  # Its format is HH-suite's.
    return Fetched(_profiles([archive], r"()pdb100_a3m\.ffdata"), TEMPLATES_RELEASE)


SOURCES: dict[str, Source] = {
    "pfam": _pfam_a("seed"),
    "pfam-a.hmm": _pfam_a("hmm"),
    "pfam-a.full": _pfam_a("full"),
    "pfam-b": _pfam_b,
    "cdd": _cdd,
    "eggnog": _eggnog,
    "vogdb": _vogdb,
    "dbcan2": _dbcan,
    "pdb70": _pdb70,
    "colabfold-template-profiles": _colabfold_template_profiles,
}
