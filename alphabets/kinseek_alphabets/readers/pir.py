"""This reader takes NBRF/PIR, as MODELLER writes it: FASTA with a type before each id, and a title under it."""

import re
from collections.abc import Iterator

from kinseek import InputError
from kinseek.plugin import Reader, Records, Source
from kinseek_alphabets.readers.entry_reader import with_line_feeds
from kinseek_alphabets.readers.fastx import FastaReader

_HEADER = rb">(?:P1|F1|D[1LC]|R[LC]|N[13]|XX);"
_ENTRY = re.compile(_HEADER + rb"([^\n]*)\n([^\n]*)\n((?:[^>*\n]*+\n)*+[^>*\n]*+)(.*+(?:\n(?!>).*+)*+)")
_CHUNK_BYTES, _LONGEST_ENTRY = 1 << 21, 1 << 26


class PirReader(Reader):
    """NBRF/PIR, in which the line under a header is a title and * ends the sequence."""

    name = "pir"
    priority = 11

    def recognizes(self, head: bytes) -> bool:
        start = re.match(rb"(?:\s*+[CR];.*+)*+\s*+" + _HEADER + rb".*\n(.*)\n(.*)", with_line_feeds(head))
        if not start:
            return False
        # FASTA may have such ids too. Its second line is then residues: the last, or as many as the third has or more.
        second, third = (line.strip() for line in start.groups())
        is_wrapped = len(second) >= max(50, len(third)) or third[:1] in b">"
        return not (re.fullmatch(rb"[A-Za-z*-]+", second) and is_wrapped)

    def read(self, source: Source) -> Iterator[Records]:
        return FastaReader().read(_AsFasta(source))


class _AsFasta:
    """This source gives the entries of a PIR file as FASTA, on the same lines."""

    def __init__(self, source: Source) -> None:
        self.name, self.path, self._source = source.name, source.path, source
        self.check_length, self.warn = source.check_length, source.warn
        self._ready = self._unfinished = b""

    def read(self, size: int = -1) -> bytes:
        while (size < 0 or len(self._ready) < size) and (text := self._whole_entries()):
            self._ready += _as_fasta(text)
        taken = self._ready if size < 0 else self._ready[:size]
        self._ready = self._ready[len(taken) :]
        return taken

    def _whole_entries(self) -> bytes:
        """Return the next entries, or nothing at the file's end."""
        parts, size = [self._unfinished], len(self._unfinished)
        self._unfinished = b""
        while fresh := self._source.read(_CHUNK_BYTES):
            # The line end in front of a header may be the last byte of the chunk before.
            text = parts[-1][-1:] + fresh
            line_end = max(text.rfind(b"\n>"), text.rfind(b"\r>"))
            if line_end >= 0:
                cut = line_end + 1 - (len(text) - len(fresh))
                parts.append(fresh[:cut])
                self._unfinished = fresh[cut:]
                break
            parts.append(fresh)
            size += len(fresh)
            if size > _LONGEST_ENTRY:
                raise InputError(f"{self.name}: an entry is over the limit of {_LONGEST_ENTRY >> 20} MB for PIR")
        return b"".join(parts)


def _as_fasta(text: bytes) -> bytes:
    def entry(match: re.Match[bytes]) -> bytes:
        name, title, residues, notes = match.groups()
        # In MODELLER's files, / is a break between chains.
        return b">%b %b\n\n%b%b" % (name.strip(), title, residues.replace(b"/", b""), b"\n" * notes.count(b"\n"))

    return _ENTRY.sub(entry, re.sub(rb"(?m)^[CR];.*", b"", with_line_feeds(text)))
