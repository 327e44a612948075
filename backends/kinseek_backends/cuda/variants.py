"""The .cu files are compiled in several variants, and these functions choose the one that suits a query."""

from pathlib import Path
from typing import NamedTuple

from kinseek import PluginError
from kinseek.plugin import RANK_SCALE

THREADS = 256
BINS = 2048
GOTOH_ROWS = 8
HOLD = 3
"""This many blank positions follow a query, and keep its last scores until the maximum is next taken."""


class Variant(NamedTuple):
    file: str
    macros: tuple[tuple[str, int], ...]
    threads: int = THREADS

    def source(self) -> str:
        return Path(__file__).with_name(self.file).read_text()

    def options(self) -> tuple[str, ...]:
        return ("--std=c++17", *(f"-D{name}={value}" for name, value in (*self.macros, ("THREADS", self.threads))))


class Tile(NamedTuple):
    group: int
    """This many threads share a target."""
    words: int
    """Each thread has this many pairs of cells."""

    @property
    def positions(self) -> int:
        return 2 * self.group * self.words

    @property
    def copies(self) -> int:
        return max(1, 8 // self.group)

    def shared_bytes(self, tracks: int, rows: int) -> int:
        return 256 * tracks + 2 * rows * self.positions * self.copies


TILES = tuple(
    Tile(*shape) for shape in ((4, 8), (4, 16), (8, 16), (8, 24), (8, 32), (8, 48), (8, 64), (16, 48), (16, 64))
)


def tile_for(query_length: int, tracks: int, rows: int, shared_bytes: int) -> Tile:
    """Return the smallest tile that holds the query, or else the largest that the device's shared memory holds."""
    # With several tracks, the smallest tile would spend more on finding its rows than on adding them.
    fitting = [tile for tile in TILES[tracks > 1 :] if tile.shared_bytes(tracks, rows) <= shared_bytes]
    if not fitting:
        raise PluginError("the alphabet has too many letters for this GPU's shared memory; use --backend cpu")
    return next((tile for tile in fitting if tile.positions >= query_length + HOLD), fitting[-1])


def gapless(tile: Tile, tracks: int, tiled: bool) -> Variant:
    return Variant(
        "gapless.cu", (("GROUP", tile.group), ("WORDS", tile.words), ("TRACKS", tracks), ("TILED", int(tiled)))
    )


def selection(tracks: int) -> Variant:
    return Variant("selection.cu", (("TRACKS", tracks), ("BINS", BINS), ("RANK_SCALE", RANK_SCALE)))


def gotoh(tracks: int) -> Variant:
    return Variant("gotoh.cu", (("TRACKS", tracks), ("ROWS", GOTOH_ROWS)), threads=128)
