"""The .cu files are compiled in several variants, and these functions choose the one that suits a query."""

from pathlib import Path
from typing import NamedTuple

from kinseek import PluginError
from kinseek.plugin import MAX_LETTERS, RANK_SCALE

THREADS = 256
BINS = 2048
WARP = 32
GOTOH_ROWS = 8
GOTOH_WARP_BYTES = WARP * GOTOH_ROWS * MAX_LETTERS
"""For each track, a warp keeps this much of its query's profile in shared memory."""
HOLD = 3
"""This many blank positions follow a query, and keep its last scores until the maximum is next taken."""


class Variant(NamedTuple):
    file: str
    macros: tuple[tuple[str, int], ...]
    threads: int = THREADS

    def source(self) -> str:
        return "".join(Path(__file__).with_name(name).read_text() for name in ("batch.cuh", self.file))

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
        return 8 // self.group

    def count_for(self, query_length: int) -> int:
        return -(-(query_length + HOLD) // self.positions)

    def shared_bytes(self, tracks: int, rows: int) -> int:
        return 256 * tracks + 2 * rows * self.positions * self.copies


TILES = (*(Tile(4, words) for words in range(8, 48, 4)), *(Tile(8, words) for words in range(24, 68, 4)))
"""They hold 64 to 384 positions in steps of 32, and up to 1,024 in steps of 64. Each is compiled on first use."""


def tile_for(query_length: int, tracks: int, rows: int, shared_bytes: int) -> Tile:
    """Return the smallest tile that covers the query in as few passes as the device's shared memory allows."""
    # With several tracks, the smallest tiles would spend more on finding their rows than on adding them.
    lean = [tile for tile in TILES if tracks == 1 or tile.words >= 16]
    fitting = [tile for tile in lean if tile.shared_bytes(tracks, rows) <= shared_bytes]
    if not fitting:
        raise PluginError("the alphabet has too many letters for this GPU's shared memory; use --backend cpu")
    return min(fitting, key=lambda tile: (tile.count_for(query_length), tile.positions))


def gapless(tile: Tile, tracks: int, tiled: bool) -> Variant:
    return Variant(
        "gapless.cu", (("GROUP", tile.group), ("WORDS", tile.words), ("TRACKS", tracks), ("TILED", int(tiled)))
    )


def selection(tracks: int) -> Variant:
    return Variant("selection.cu", (("TRACKS", tracks), ("BINS", BINS), ("RANK_SCALE", RANK_SCALE)))


def ordering() -> Variant:
    return Variant("ordering.cu", (("BINS", BINS),))


def gotoh(tracks: int) -> Variant:
    warps = max(1, 4 // tracks)
    return Variant("gotoh.cu", (("TRACKS", tracks), ("ROWS", GOTOH_ROWS)), threads=warps * WARP)


def gotoh_shared_bytes(tracks: int) -> int:
    return gotoh(tracks).threads // WARP * tracks * GOTOH_WARP_BYTES
