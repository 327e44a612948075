"""A small language model tells how expected each residue is after those before it, in any protein.

It knows runs of similar letters, the period of helices, and local composition. Its logits are a sum of table rows: one
for each of the NEAR nearest residues, and one for each residue of three windows further back.
"""

import functools
from pathlib import Path

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Segments

NEAR = 11
WINDOW_ENDS = (20, 40, 80)
WIDTH = 24
"""A row has the 20 standard letters, padded to three vectors of float32."""
UNIT = 2.0**-12
"""The tables are stored as whole multiples of this many nats, so their running sums are exact."""
SQUARINGS = 5
"""exp(x) is taken as (1 + x / 32) ** 32, which any machine computes alike."""


@functools.cache
def load_tables() -> Array:
    """Return int16 of shape (1 + NEAR + 3, 20, 20), by distance, earlier letter and letter. The first is the bias."""
    return np.load(Path(__file__).with_name("residue_odds.npy"))


@functools.cache
def _padded_tables() -> Array:
    """Return the rows by code. A window's row is added when a residue enters it, and taken out by the next table's."""
    tables = np.pad(load_tables() * (UNIT / 2**SQUARINGS), ((0, 1), (0, MAX_LETTERS - 20), (0, WIDTH - 20)))
    tables[NEAR + 2 :] = np.diff(tables[NEAR + 1 :], axis=0)
    return tables.astype(np.float32)


def odds_of(segments: Segments, background: Array) -> Array:
    """Return each residue's probability over its background frequency, as float32. Unknown residues get 1."""
    odds, row = np.empty(len(segments.codes[0]), np.float32), np.ones(MAX_LETTERS, np.float32)
    frequencies = background[:WIDTH].astype(np.float32)
    _fill_odds(segments.codes[0], segments.offsets, _padded_tables(), frequencies, row, odds, simd.Shape(3, 32))
    return odds


@kernel
def _fill_odds(
    codes: Array, offsets: Array, tables: Array, frequencies: Array, row: Array, odds: Array, shape: simd.Shape
) -> None:
    background = simd.load(frequencies, 0, shape)
    for segment in range(len(offsets) - 1):
        start, far = offsets[segment], simd.load(tables, 0, shape) + simd.splat(background, 1)
        for at in range(start, offsets[segment + 1]):
            for index, end in enumerate((NEAR, WINDOW_ENDS[0], WINDOW_ENDS[1], WINDOW_ENDS[2])):
                if at - end > start:
                    far = far + _row(tables, NEAR + 1 + index, codes[at - end - 1], shape)
            powers = far
            for distance in range(1, min(NEAR, at - start) + 1):
                powers = powers + _row(tables, distance, codes[at - distance], shape)
            for _ in range(SQUARINGS):
                powers = powers * powers
            simd.store(row, 0, powers)
            code = codes[at] & CODE_BITS
            odds[at] = row[code] / simd.reduce_sum(powers * background) if code < 20 else 1


def _row(tables: Array, table: int, code: int, shape: simd.Shape) -> simd.Vector:
    return simd.load(tables, (table * MAX_LETTERS + (code & CODE_BITS)) * WIDTH, shape)
