"""These functions read the text files that users bring, whatever their compression, encoding and line ends."""

import codecs
import contextlib
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from kinseek import InputError

_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (b"",),
}


@contextlib.contextmanager
def open_text(path: str) -> Iterator[IO[str]]:
    """Open a file whose bytes come back, where they are not UTF-8, by encoding with `surrogateescape`."""
    with contextlib.ExitStack() as stack:
        file: Any = stack.enter_context(Path(path).open("rb"))
        errors: tuple[type[Exception], ...] = (UnicodeError,)
        try:
            if file.peek(8).startswith(_COMPRESSED):
                import lzma

                from xopen import xopen

                errors += (EOFError, OSError, zlib.error, lzma.LZMAError)
                file = io.BufferedReader(stack.enter_context(xopen(file, "rb", threads=0)))
            encoding = next(name for name, marks in _ENCODINGS.items() if file.peek(4).startswith(marks))
            yield io.TextIOWrapper(file, encoding, "surrogateescape")
        except errors as error:
            raise InputError(f"{path}: is truncated or damaged: {error}") from None


def first_words(path: str) -> list[bytes]:
    """Return the first word of each line of a list, or the keys of a database."""
    with open_text(f"{path}.index" if Path(f"{path}.index").exists() else path) as text:
        return [words[0].encode(errors="surrogateescape") for line in text if (words := line.split())]
