"""This reader takes the databases that `makeblastdb` makes and NCBI distributes."""

import re
from collections.abc import Iterator, Sequence

from kinseek import InputError
from kinseek.plugin import Annotations, NoRecordsError, Records, Source
from kinseek_alphabets.readers.blast import aliases
from kinseek_alphabets.readers.blast.volumes import Volume
from kinseek_alphabets.readers.final_stops import FINAL_STOPS, StopDroppingReader
from kinseek_alphabets.readers.taxid_lists import annotations_of


class BlastReader(StopDroppingReader):
    """BLAST's databases of proteins or nucleotides, with volumes, aliases and taxids, by the name that -db takes."""

    name = "blast"
    priority = 2
    options = (FINAL_STOPS,)

    def recognizes(self, head: bytes) -> bool:
        """Recognise an index without its companions, so that the error can say what is needed."""
        return bool(re.match(rb"\0\0\0[\4\5]\0\0\0[\0\1]\0\0", head))

    def files_of(self, path: str) -> Sequence[str]:
        return aliases.files_of(path)

    def read(self, source: Source) -> Iterator[Records]:
        if not (source.path and self.files_of(source.path)):
            raise NoRecordsError(f"{source.name}: looks like a BLAST database, which must be given by its name")
        if not (volumes := aliases.volumes_of(source.path)):
            raise InputError(f"{source.name}: lists no volumes")
        for stem, kind, chosen in volumes:
            yield from Volume(stem, kind).records(chosen, self.final_stops)

    def annotations(self, path: str) -> Annotations:
        volumes = aliases.volumes_of(path)
        return annotations_of(lists for stem, kind, chosen in volumes for lists in Volume(stem, kind).taxids(chosen))
