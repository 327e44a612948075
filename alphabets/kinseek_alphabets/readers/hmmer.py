"""This reader takes HMMER3's text files of profile HMMs, such as Pfam-A.hmm.

A model is lines of tags, a line `HMM` with the letters, a line that names the transitions, perhaps a line `COMPO`, two
lines for the begin state, three lines for each position, and `//`. Of a position's lines, the first has its number and
its match emissions, the second its insert emissions, and the third its transitions. A probability is given as -ln(p),
or as `*` for 0.
"""

import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.plugin import Hmm, Reader, Records, Source, Texts, Track
from kinseek_alphabets.nucleotide import NUCLEOTIDES
from kinseek_alphabets.protein import AMINO_ACIDS

Line = tuple[int, bytes]
_TRACKS = {b"ACDEFGHIKLMNPQRSTVWY": AMINO_ACIDS, b"ACGT": NUCLEOTIDES, b"ACGU": NUCLEOTIDES}
_TRANSITIONS, _GAP_TRANSITIONS = 7, [1, 2, 4, 6]
"""The transitions are m->m, m->i, m->d, i->m, i->i, d->m and d->d."""
_CHUNK_BYTES, _BATCH_POSITIONS = 1 << 20, 1 << 16
_LARGEST_COST = 99.0
"""This stands for `*`, to keep the arithmetic finite."""
_SUM_TOLERANCE = 0.02


class HmmerReader(Reader):
    """HMMER3 profile HMMs, many to a file, as Pfam distributes them."""

    name = "hmmer"
    priority = 12

    def recognizes(self, head: bytes) -> bool:
        return bool(re.match(rb"(?:\s*+#[^\r\n]*+)*+\s*+HMMER\d", head))

    def read(self, source: Source) -> Iterator[Records]:
        lines, batch, positions = _lines(source), list[Records](), 0
        for first in lines:
            if first[1].startswith(b"#"):
                continue
            model = _read_model(source.name, first, lines)
            if batch and (positions >= _BATCH_POSITIONS or model.fields.keys() != batch[0].fields.keys()):
                yield Records.join(batch)
                batch, positions = [], 0
            batch.append(model)
            positions += model.residue_count
        if batch:
            yield Records.join(batch)


def _lines(source: Source) -> Iterator[Line]:
    """Yield the lines that are not blank, stripped, with their numbers."""
    count, unfinished = 0, b""
    while text := unfinished + (fresh := source.read(_CHUNK_BYTES)):
        lines = text.splitlines(keepends=True)
        unfinished = lines.pop() if fresh else b""
        if len(unfinished) > _CHUNK_BYTES:
            raise InputError(f"{source.name}, line {count + len(lines) + 1}: is too long for a line of an HMM file")
        yield from (line for line in enumerate(map(_clean, lines), count + 1) if line[1])
        count += len(lines)


def _clean(line: bytes) -> bytes:
    """Remove the invisible characters that pasting and joining files leave."""
    if not line.isascii():
        line = line.replace("\u00a0".encode(), b" ").replace("\ufeff".encode(), b"").replace("\u200b".encode(), b"")
    return line.strip(b" \t\r\n\x1a")


def _read_model(name: str, first: Line, lines: Iterator[Line]) -> Records:
    if not first[1].startswith(b"HMMER3/"):
        cause = (
            "is HMMER2; convert it with hmmconvert" if first[1].startswith(b"HMMER2") else "expected a line HMMER3/f"
        )
        raise InputError(f"{name}, line {first[0]}: {cause}")
    tags: dict[bytes, bytes] = {}
    for _, line in lines:
        tag, *value = line.split(None, 1)
        tags.setdefault(tag, b"".join(value))
        if tag in (b"HMM", b"//"):
            break
    header = " ".join(_decode(tags[tag]) for tag in (b"NAME", b"ACC", b"DESC") if tags.get(tag))
    place = f"{name}, model {header.split()[0]} at line {first[0]}" if header else f"{name}, line {first[0]}"
    if missing := [tag.decode() for tag in (b"NAME", b"LENG", b"HMM") if not tags.get(tag)]:
        raise InputError(f"{place}: has no {missing[0]} line; is the file truncated?")
    if not (track := _TRACKS.get(b"".join(tags[b"HMM"].upper().split()))):
        raise InputError(f"{place}: its letters are not those of proteins, DNA or RNA")
    if not re.fullmatch(rb"0*[1-9]\d{0,5}", tags[b"LENG"]):
        raise InputError(f"{place}: its LENG must be a whole number from 1 to 999,999")
    length, begin = int(tags[b"LENG"]), list(islice(lines, 3))
    if len(begin) == 3 and begin[1][1].startswith(b"COMPO"):
        next(lines, None)
    body = list(islice(lines, 3 * length + 1))
    end = next((index for index, (_, line) in enumerate(body) if line.startswith(b"//")), None)
    if end is None and len(body) <= 3 * length:
        raise InputError(f"{place}: the file is truncated: this model does not end with //")
    if end != 3 * length:
        raise InputError(f"{place}: does not have three lines for each of the {length} positions that its LENG gives")
    return Records(Texts.of([header]), np.array([0, length]), _fields(name, body[:-1], track))


def _decode(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _fields(name: str, body: Sequence[Line], track: Track) -> dict[str, Array]:
    letters = np.count_nonzero(track.frequencies)
    costs = _numbers(name, body[::3], range(1, letters + 1), "match emissions")
    transitions = np.exp(-_numbers(name, body[2::3], range(_TRANSITIONS), "transitions"))
    for lines, sums, what in (
        (body[::3], np.exp(-costs).sum(axis=1), "match emissions"),
        (body[2::3], transitions[:, :3].sum(axis=1), "transitions from the match state"),
    ):
        if len(wrong := np.flatnonzero(abs(sums - 1) > _SUM_TOLERANCE)):
            raise InputError(f"{name}, line {lines[wrong[0]][0]}: the {what} do not add up to 1")
    return Hmm(-costs, transitions[:, _GAP_TRANSITIONS]).fields(track)


def _numbers(name: str, lines: Sequence[Line], columns: range, what: str) -> Array:
    """Return these columns of the lines, which must be costs."""

    def parse(some: Sequence[Line]) -> Array | None:
        text = b"\n".join(line for _, line in some).replace(b"*", b"%g" % _LARGEST_COST)
        try:
            values = np.loadtxt(io.BytesIO(text), usecols=columns, ndmin=2, comments=None, encoding="latin-1")
        except ValueError:
            return None
        return values.clip(max=_LARGEST_COST) if len(values) == len(some) and (values >= 0).all() else None

    if (values := parse(lines)) is None:
        number = next(line[0] for line in lines if parse([line]) is None)
        raise InputError(f"{name}, line {number}: expected {len(columns)} {what}, as numbers from 0 up or *")
    return values
