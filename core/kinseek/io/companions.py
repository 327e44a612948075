"""`Companions` chooses among the related files of a folder or a zip archive, such as an annotation and its genome."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import PurePosixPath
from typing import Protocol, TypeVar

from kinseek.base.byte_sources import ByteSource, decompress_and_decode
from kinseek.base.report import Report, count_phrase
from kinseek.plugin import Reader

_NCBI_PROTEINS = (r"protein\.faa", r".*\.faa", r".*\.gpff")
_NCBI_NUCLEOTIDES = (r"(?!cds_from_|rna_from_).*genomic\.fna", r"gene\.fna", r"rna\.fna", r".*\.fna", r".*\.gbff")
"""An NCBI data package has the same sequences in several forms. These are the names of its files, by preference."""
_NCBI_ANNOTATIONS = (r"genomic\.gff", r"genomic\.gtf")
_NCBI_NOTES = re.compile(r"(?:^|/)(?:README\.md|md5sum\.txt|ncbi_dataset/data/(?:.*\.jsonl?|data_\w+\.tsv))$")
_PROTEIN_ENDINGS = ("faa", "gbff", "gbk", "gbf", "gb", "embl", "gff3", "gff", "gtf")
"""Annotators write a genome's proteins to several files with one stem. These are their endings, by preference."""
_OTHER_ENDINGS = r"hypotheticals\.(?:faa|tsv)|(?:inference\.)?tsv|fna|ffn|fsa|sqn|tbl|txt|log|err|json|png|svg"
_ANNOTATOR_FILE = re.compile(rf"(.+?)\.({'|'.join(_PROTEIN_ENDINGS)}|{_OTHER_ENDINGS})(?:\.(?:gz|bgz|bz2|xz|zst))?")


class _File(Protocol):
    @property
    def name(self) -> str: ...

    def open(self) -> ByteSource: ...


File = TypeVar("File", bound=_File)


class Companions:
    def __init__(self, readers: Sequence[Reader], report: Report, wants_dna: bool) -> None:
        self._readers = [each for each in readers if type(each).companion_among is not Reader.companion_among]
        self._wants_cds = any(reader.cds for reader in readers)
        self._report, self._wants_dna = report, wants_dna
        self._of_file: dict[str, _File] = {}
        """This gives a file's companion by the file's name."""
        self._opened: set[str] = set()
        self.read_annotations: set[str] = set()
        """These are the names of the annotations that have given proteins."""

    def find(self, files: Sequence[_File]) -> None:
        """Pair those of the files that lie in one folder."""
        folders: defaultdict[str, dict[str, _File]] = defaultdict(dict)
        for file in files:
            folder, _, name = file.name.rpartition("/")
            folders[folder][name] = file
        for neighbours in folders.values():
            for reader in self._readers:
                for name, file in neighbours.items():
                    if companion := reader.companion_among(name, neighbours):
                        self._of_file[file.name] = neighbours[companion]

    def in_one_form(self, files: Sequence[File]) -> list[File]:
        """Return the files without those that have the same sequences in another form, and warn of these."""
        others = self._others_of_ncbi_package(files)
        if others is not None:
            files = [file for file in files if not _NCBI_NOTES.search(file.name)]
        others = others or set()
        others |= _others_of_pressed_sets([file.name for file in files])
        if self._wants_cds:
            others |= _others_of_annotators([file.name for file in files if file.name not in others])
        chosen = [file for file in files if file.name not in others]
        others -= self._companions_of(chosen)  # `in_turns` decides about these.
        self._warn_of(sorted(others), chosen)
        return [file for file in files if file.name not in others]

    def _others_of_ncbi_package(self, files: Sequence[_File]) -> set[str] | None:
        """Return the files of NCBI's data packages that are not in the preferred form, if there is a package."""
        names = [file.name for file in files if "/ncbi_dataset/data/" in f"/{file.name}"]
        has_genomes = any(name in self._of_file for name in names)
        proteins = _NCBI_PROTEINS + (_NCBI_ANNOTATIONS if has_genomes else ())
        for form in _NCBI_NUCLEOTIDES + proteins if self._wants_dna else proteins + _NCBI_NUCLEOTIDES:
            others = {name for name in names if not re.fullmatch(form + r"(\.gz)?", name.rpartition("/")[2])}
            if len(others) < len(set(names)):
                return {name for name in others if not _NCBI_NOTES.search(name)}
        return None

    def in_turns(self, files: Sequence[File]) -> Iterator[list[File]]:
        """Yield the files that are no companions, and then the unopened companions of those that gave nothing."""
        held = self._companions_of(files)
        yield [file for file in files if file.name not in held]
        unread = [file for file in files if file.name in held and file.name not in self._opened]
        annotations = [file for file in files if file.name in self.read_annotations]
        needless = self._companions_of(annotations)
        self._warn_of([file.name for file in unread if file.name in needless], annotations)
        if unread := [file for file in unread if file.name not in needless]:
            yield unread

    def _companions_of(self, files: Sequence[_File]) -> set[str]:
        return {self._of_file[file.name].name for file in files if file.name in self._of_file}

    def _warn_of(self, left_out: Sequence[str], read: Sequence[_File]) -> None:
        if not left_out:
            return
        first = PurePosixPath(left_out[0])
        folders = {PurePosixPath(file.name).parent: PurePosixPath(file.name).name for file in reversed(read)}
        example = folders.get(first.parent) or PurePosixPath(read[0].name).name
        message = f"{first.parent}: read {count_phrase(len(read), 'file')} such as {example}, "
        message += f"and left out {len(left_out)} such as {first.name}; choose with --file-include"
        if lacking := {PurePosixPath(name).parent for name in left_out} - folders.keys():
            message += f". Nothing was read from {count_phrase(len(lacking), 'folder')}"
        self._report.warn("skipped_files", len(left_out), message)

    def reader_for(self, name: str, reader: Reader) -> Reader:
        """Return the reader, with the companion of the file with this name if it has one."""
        return reader.with_companion(partial(self._open, self._of_file[name])) if name in self._of_file else reader

    def _open(self, file: _File) -> ByteSource:
        self._opened.add(file.name)
        return decompress_and_decode(file.open())


def _others_of_annotators(names: Sequence[str]) -> set[str]:
    """Return the names that share their stem with a preferred file of proteins."""
    stems: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for found in filter(None, map(_ANNOTATOR_FILE.fullmatch, names)):
        stems[found[1]][found[0]] = found[2]
    others: set[str] = set()
    for endings in stems.values():
        if best := next((ending for ending in _PROTEIN_ENDINGS if ending in endings.values()), None):
            others.update(name for name, ending in endings.items() if ending != best)
    return others


def _others_of_pressed_sets(names: Sequence[str]) -> set[str]:
    """Return the files of `hmmpress` that repeat the profiles of their text, or of their .h3m file."""
    pressed, present = [name for name in names if name.endswith((".h3m", ".h3i", ".h3f", ".h3p"))], set(names)
    return {name for name in pressed if present & {name[:-4], f"{name[:-4]}.h3m"} - {name}}
