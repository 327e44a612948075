"""These readers take HMMER3's files of profile HMMs, such as Pfam-A.hmm, as text or pressed.

In text, a model is lines of tags, a line `HMM` with the letters, a line that names the transitions, perhaps a line
`COMPO`, two lines for the begin state, three lines for each position, and `//`. Of a position's lines, the first has
its number and its match emissions, the second its insert emissions, and the third its transitions. A probability is
given as -ln(p), or as `*` for 0.
"""

import math
import os
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kinseek import InputError
from kinseek.jit import Array, kernel
from kinseek.plugin import LONGEST_LINE, Reader, Records, Source, Track, numbered_blocks
from kinseek_alphabets.hmmer import model as models
from kinseek_alphabets.nucleotide import NUCLEOTIDES
from kinseek_alphabets.protein import AMINO_ACIDS
from kinseek_alphabets.readers.entry_reader import Line
from kinseek_alphabets.readers.fastx import from_utf8_or_latin1

_TRACKS = {b"ACDEFGHIKLMNPQRSTVWY": AMINO_ACIDS, b"ACGT": NUCLEOTIDES, b"ACGU": NUCLEOTIDES}
_CHUNK_BYTES, _BATCH_POSITIONS = 1 << 20, 1 << 16
_LONGEST_HMM_LINE, _POSITIONS_AT_ONCE = 1 << 15, 1 << 9
"""Together these bound the text of a model that is held at a time."""
_USED_TAGS = {b"NAME", b"ACC", b"DESC", b"LENG", b"HMM", b"GA", b"TC", b"NC", b"CONS", b"RF", b"MM", b"CS"}
_STATISTICS = [name.encode() for name in models.STATISTICS]
_LARGEST_COST = 99.0
"""This stands for `*`, to keep the arithmetic finite."""
_MARKS_BY_COUNT = {5: ("CONS", "RF", "MM", "CS"), 4: ("CONS", "RF", "CS"), 3: ("RF", "CS")}
"""By the format's version, so many columns follow the match emissions. All but the first are these annotations."""
_HEADER_BYTES_PER_POSITION = 64
"""This much of a header counts toward the size of a batch as one position does."""
_SUM_TOLERANCE = 0.02
_MOST_DIGITS = 15
_NEWLINE, _SPACE, _STAR, _MINUS, _POINT, _ZERO, _NINE = b"\n *-.09"


class HmmerReader(Reader):
    """HMMER3 profile HMMs, many to a file, as Pfam distributes them."""

    name = "hmmer"
    priority = 12

    def recognizes(self, head: bytes) -> bool:
        return bool(re.match(rb"(?:\s*+#[^\r\n]*+)*+\s*+HMMER\d", head))

    def read(self, source: Source) -> Iterator[Records]:
        lines = chain.from_iterable(_chunks_of_lines(source))
        return _in_batches(_read_model(source, first, lines) for first in lines if not first[1].startswith(b"#"))


class PressedReader(Reader):
    """HMMER3 profile HMMs in binary, as in the .h3m file of hmmpress."""

    name = "h3m"
    priority = 12

    def recognizes(self, head: bytes) -> bool:
        return head[1:4] == b"\xed\xed\xe8"

    def files_of(self, path: str) -> Sequence[str]:
        """A pressed set may come without its text, and is then known by the name that the text had."""
        pressed = f"{path}.h3m"
        return [pressed] if not os.path.lexists(path) and Path(pressed).is_file() else ()

    def read(self, source: Source) -> Iterator[Records]:
        if source.path and (files := self.files_of(source.path)):
            with self.open_file(files[0]) as pressed:
                yield from _in_batches(_read_pressed(pressed))
        else:
            yield from _in_batches(_read_pressed(source))


def _read_pressed(source: Source) -> Iterator[Records]:
    from kinseek_alphabets.hmmer.binary import read_entries

    for number, (names, track, model) in enumerate(read_entries(source), 1):
        name, accession, description = (" ".join(from_utf8_or_latin1(text).split()) for text in names)
        sums = np.append(model.matches.sum(axis=1), model.transitions[:, :3].sum(axis=1))
        are_probabilities = all(((each >= 0) & (each <= 1)).all() for each in model[:3])
        if not (name and are_probabilities and (abs(sums - 1) <= _SUM_TOLERANCE).all()):
            raise InputError(
                f"{source.name}, model {number}: is damaged: it lacks a name, or its probabilities are wrong"
            )
        nats = np.log(model.matches.astype(float).clip(math.exp(-_LARGEST_COST)))
        fields = models.profile_fields(nats, model.transitions[1:], track)
        yield models.as_record((name, accession, description), fields, model if track is AMINO_ACIDS else None)


def _in_batches(singles: Iterator[Records]) -> Iterator[Records]:
    batch, positions = list[Records](), 0
    for model in singles:
        if batch and (positions >= _BATCH_POSITIONS or model.fields.keys() != batch[0].fields.keys()):
            yield Records.join(batch)
            batch, positions = [], 0
        batch.append(model)
        positions += model.residue_count + len(model.headers.data) // _HEADER_BYTES_PER_POSITION
    if batch:
        yield Records.join(batch)


def _chunks_of_lines(source: Source) -> Iterator[Iterator[Line]]:
    """Yield the lines that are not blank, stripped, with their numbers."""
    for number, text in numbered_blocks(source, _CHUNK_BYTES):
        lines = [] if text.isspace() else text.splitlines()
        if max(map(len, lines), default=0) > _LONGEST_HMM_LINE:
            number += next(index for index, line in enumerate(lines) if len(line) > _LONGEST_HMM_LINE)
            raise InputError(
                f"{source.name}, line {number}: is over the limit of {_LONGEST_HMM_LINE >> 10} kB for an HMM"
            )
        cleaned = lines if text.isascii() and b"\x1a" not in text else map(_clean, lines)
        yield filter(itemgetter(1), enumerate(map(bytes.strip, cleaned), number))


def _clean(line: bytes) -> bytes:
    """Remove the invisible characters that pasting and joining files leave."""
    return re.sub("\ufeff|\u200b|\x1a".encode(), b"", line).replace("\u00a0".encode(), b" ")


def _read_tags(name: str, start: int, lines: Iterator[Line]) -> dict[bytes, bytes]:
    """Read the header of the model that starts at this line, and return the first value of each tag that is used."""
    tags: dict[bytes, bytes] = {}
    size = 0
    for _, line in lines:
        tag, *value = line.split(None, 1)
        if tag in _USED_TAGS:
            tags.setdefault(tag, b"".join(value))
        elif tag == b"STATS" and len(words := line.upper().split(None, 3)) == 4 and words[2] in _STATISTICS:
            tags.setdefault(words[2], words[3])
        if tag in (b"HMM", b"//"):
            break
        size += len(line) + 1
        if size > LONGEST_LINE:
            raise InputError(f"{name}, line {start}: the model's header is over the limit of {LONGEST_LINE >> 20} MB")
    return tags


def _read_model(source: Source, first: Line, lines: Iterator[Line]) -> Records:
    name = source.name
    if not first[1].startswith(b"HMMER3/"):
        cause = (
            "is HMMER2; convert it with hmmconvert" if first[1].startswith(b"HMMER2") else "expected a line HMMER3/f"
        )
        raise InputError(f"{name}, line {first[0]}: {cause}")
    tags = _read_tags(name, first[0], lines)
    title, accession, description = (from_utf8_or_latin1(tags.get(tag, b"")) for tag in (b"NAME", b"ACC", b"DESC"))
    header = f"{title} {accession} {description}".strip()
    place = f"{name}, model {header.split()[0]} at line {first[0]}" if header else f"{name}, line {first[0]}"
    if missing := [tag.decode() for tag in (b"NAME", b"LENG", b"HMM") if not tags.get(tag)]:
        raise InputError(f"{place}: has no {missing[0]} line; is the file truncated?")
    if not (track := _TRACKS.get(b"".join(tags[b"HMM"].upper().split()))):
        raise InputError(f"{place}: its letters are not those of proteins, DNA or RNA")
    if not re.fullmatch(rb"0{0,20}[1-9]\d{0,5}", tags[b"LENG"]):
        raise InputError(f"{place}: its LENG must be a whole number from 1 to 999,999")
    length, begin = int(tags[b"LENG"]), list(islice(lines, 3))
    has_composition = len(begin) == 3 and begin[1][1].startswith(b"COMPO")
    begin += islice(lines, has_composition)
    if length > _POSITIONS_AT_ONCE:
        typical_letter = np.uint8(ord("A" if track is NUCLEOTIDES else "L"))  # This tells which limit applies.
        source.check_length(header.split()[0], np.broadcast_to(typical_letter, length))
    parts = [_positions(name, body, track, tags) for body in _bodies(place, length, lines)]
    fields = {key: np.concatenate([part.fields[key] for part in parts]) for key in parts[0].fields}
    if track is not AMINO_ACIDS:
        return models.as_record((title, accession, description), fields, None)
    composition = np.zeros(models.LETTERS, np.float32)
    if has_composition:
        line = begin[1][0], begin[1][1].removeprefix(b"COMPO")
        composition = _probabilities(_numbers(name, [line], range(models.LETTERS), "mean emissions"))[0]
    from_begin = _probabilities(_numbers(name, begin[-1:], range(models.TRANSITIONS), "transitions"))
    model = models.Model(
        np.concatenate([part.matches for part in parts]),
        np.concatenate([from_begin, *(part.transitions for part in parts)]),
        composition,
        np.concatenate([part.marks for part in parts], axis=1),
        _summary(place, tags),
    )
    return models.as_record((title, accession, description), fields, model)


def _summary(place: str, tags: dict[bytes, bytes]) -> Array:
    summary = models.unset_summary()
    for part, names in (("cutoffs", models.CUTOFFS), ("statistics", models.STATISTICS)):
        for row, name in enumerate(names):
            words = tags.get(name.encode(), b"").replace(b";", b" ").split()[:2]
            if not all(re.fullmatch(rb"[-+]?(\d{1,9}\.?\d*|\.\d+)([eE][-+]?0?\d)?", word) for word in words):
                raise InputError(f"{place}: its line for {name} must have numbers")
            if words:
                summary[part][0, row] = list(map(float, words))
    return summary


def _probabilities(costs: Array) -> Array:
    """Convert as HMMER does, in single precision."""
    return np.where(costs < _LARGEST_COST, np.exp(-costs.astype(np.float32), dtype=float), 0).astype(np.float32)


def _bodies(place: str, length: int, lines: Iterator[Line]) -> Iterator[list[Line]]:
    """Yield the lines of a model's positions, for some positions at a time, and read the // after them."""
    for done in range(0, length, _POSITIONS_AT_ONCE):
        wanted = 3 * min(_POSITIONS_AT_ONCE, length - done)
        is_last = done + _POSITIONS_AT_ONCE >= length
        body = list(islice(lines, wanted + is_last))
        if is_last and len(body) > wanted:
            is_sound = body[-1][1].startswith(b"//")
        else:
            is_sound = not any(line.startswith(b"//") for _, line in body)
            if is_sound and len(body) < wanted + is_last:
                raise InputError(f"{place}: the file is truncated: this model does not end with //")
        if not is_sound:
            raise InputError(
                f"{place}: does not have three lines for each of the {length} positions that its LENG gives"
            )
        yield body[:wanted]


class _Positions(NamedTuple):
    fields: dict[str, Array]
    matches: Array
    transitions: Array
    marks: Array


def _positions(name: str, body: Sequence[Line], track: Track, tags: dict[bytes, bytes]) -> _Positions:
    letters = int(np.count_nonzero(track.frequencies))
    costs = _numbers(name, body[::3], range(1, letters + 1), "match emissions")
    transition_costs = _numbers(name, body[2::3], range(models.TRANSITIONS), "transitions")
    matches, transitions = _probabilities(costs), np.exp(-transition_costs)
    for lines, sums, what in (
        (body[::3], matches.sum(axis=1), "match emissions"),
        (body[2::3], transitions[:, :3].sum(axis=1), "transitions from the match state"),
    ):
        if len(wrong := np.flatnonzero(abs(sums - 1) > _SUM_TOLERANCE)):
            raise InputError(f"{name}, line {lines[wrong[0]][0]}: the {what} do not add up to 1")
    fields = models.profile_fields(-costs, transitions, track)
    return _Positions(fields, matches, _probabilities(transition_costs), _marks(body[::3], letters, tags))


def _marks(lines: Sequence[Line], letters: int, tags: dict[bytes, bytes]) -> Array:
    """Return the annotations that the tags announce, from the ends of the lines of match emissions."""
    marks = np.zeros((len(models.MARKS), len(lines)), np.uint8)
    names = _MARKS_BY_COUNT.get(len(lines[0][1].split()) - 1 - letters, ())
    words = [word for _, line in lines for word in line.rsplit(None, len(names))[1:]]
    if len(text := b"".join(words)) == len(words) and text.isascii():
        for name, row in zip(names, np.frombuffer(text, np.uint8).reshape(len(lines), -1).T, strict=True):
            marks[models.MARKS.index(name)] = row * (tags.get(name.encode(), b"").lower() == b"yes")
    return marks


def _numbers(name: str, lines: Sequence[Line], columns: range, what: str) -> Array:
    """Return these columns of the lines, which must be costs."""
    text, costs = b"\n".join([*map(itemgetter(1), lines), b""]), np.empty((len(lines), columns.stop))
    if (parsed := _parse_costs(np.frombuffer(text, np.uint8), columns.stop, costs)) < len(lines):
        raise InputError(f"{name}, line {lines[parsed][0]}: expected {len(columns)} {what}, as numbers from 0 up or *")
    return costs[:, columns.start :].clip(max=_LARGEST_COST)


@kernel
def _parse_costs(text: Array, width: int, costs: Array) -> int:
    """Read the first `width` words of each line, and return how many lines come before the first bad one."""
    at = 0
    for line in range(len(costs) // width):
        for cell in range(line * width, (line + 1) * width):
            while text[at] <= _SPACE and text[at] != _NEWLINE:
                at += 1
            is_star, is_negative = text[at] == _STAR, text[at] == _MINUS
            at += is_star or is_negative
            value, digits, divisor = 0, 0, 0
            while not is_star and (_ZERO <= text[at] <= _NINE or (text[at] == _POINT and not divisor)):
                if text[at] == _POINT:
                    divisor = 1
                else:
                    value, digits, divisor = 10 * value + text[at] - _ZERO, digits + 1, 10 * divisor
                at += 1
            if text[at] > _SPACE or not (is_star or 0 < digits <= _MOST_DIGITS) or (is_negative and value):
                return line
            costs[cell] = _LARGEST_COST if is_star else value / max(1, divisor)
        while text[at] != _NEWLINE:
            at += 1
        at += 1
    return len(costs) // width
