"""These functions find the seeds of a block of one target, with their buckets and contexts, for the index's kernel."""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, simd
from kinseek.plugin import CODE_BITS, MASK_BIT, MAX_LETTERS
from kinseek_plugins.prefilters.kmer.seeds import AFTER, BEFORE, BLANK, BUCKET_BITS, Seed

BLOCK = 1024
LONGEST_WINDOW = 8
MASKED_WINDOWS = 8
"""Of the windows without an unmasked k-mer, one in this many has its first indexed, so that repeats can be found."""
_SPARE = 256
_MASKED = MAX_LETTERS
"""This bit of a letter makes it look up 0 in every table."""


class Block(NamedTuple):
    """The arrays of letters start `BEFORE` letters before the block's first seed."""

    digit_table: Array
    class_table: Array
    """The two tables are shifted so that 0 stands for no digit and for the blank class."""
    letters: Array
    digits: Array
    classes: Array
    class_pairs: Array
    """Each byte has the class of one letter, and above it that of the next, in the second track if there is one."""
    merits: Array
    ranks: Array
    buckets: Array
    chosen: Array
    """These are the seeds to index, counted from the block's first."""


def make_block(seed: Seed) -> Block:
    types = np.int8, np.int8, np.int8, np.int8, np.int8, np.int16, np.int32, np.int32
    return Block(seed.digits + 1, BLANK - seed.classes, *(np.zeros(BLOCK + _SPARE, dtype) for dtype in types))


def read_letters(sequence: Array, first: int, count: int, seed: Seed, block: Block, shape: simd.Shape) -> None:
    """Look up the letters of `count` seeds from position `first` on, and those of their contexts."""
    size, lead, like = BEFORE + count + seed.span + AFTER, max(0, BEFORE - first), simd.load(block.letters, 0, shape)
    source, letters = sequence[first - BEFORE + lead : first - BEFORE + size], block.letters[lead:]
    masked, codes, one = simd.splat(like, _MASKED), simd.splat(like, CODE_BITS), simd.splat(like, 1)
    simd.store(block.letters, 0, masked)
    for at in range(len(source)):
        letters[at] = source[at] & CODE_BITS | (source[at] & MASK_BIT * seed.mask) // (MASK_BIT // _MASKED)
    simd.store(letters, len(source), masked)
    digit_bits = codes if seed.window > 1 else codes | masked
    for at in range(0, size, simd.lanes(like)):
        some = simd.load(block.letters, at, like)
        simd.store(block.digits, at, simd.lookup(block.digit_table, 0, some & digit_bits) - one)
        simd.store(block.classes, at, simd.splat(like, BLANK) - simd.lookup(block.class_table, 0, some))
        simd.store(block.merits, at, simd.lookup(seed.merits, 0, some))


def find_buckets(count: int, seed: Seed, block: Block, shape: simd.Shape) -> None:
    """Write the bucket of each seed, or -1 where a letter has no digit."""
    zero = simd.splat(simd.load(block.buckets, 0, shape), 0)
    for at in range(0, count, simd.lanes(zero)):
        kmers = unknown = zero
        for index in range(len(seed.places)):
            digits = simd.load_widened(block.digits, BEFORE + at + seed.places[index], zero)
            kmers, unknown = kmers * simd.splat(zero, seed.radix) + digits, simd.minimum(unknown, digits)
        simd.store(block.buckets, at, kmers & simd.splat(zero, BUCKET_BITS) | unknown)


def choose_in_windows(first: int, count: int, seed: Seed, block: Block, shape: simd.Shape) -> int:
    """Write each window's seed to `chosen`, and return their number. Position `first` must start a window."""
    ranks, zero = block.ranks, simd.splat(simd.load(block.ranks, 0, shape), 0)
    for at in range(0, count, simd.lanes(zero)):
        total, usable = zero, simd.splat(zero, 1)
        for index in range(len(seed.places)):
            merits = simd.load_widened(block.merits, BEFORE + at + seed.places[index], zero)
            total, usable = total + merits, simd.minimum(usable, merits)
        simd.store(ranks, at, total * usable * simd.splat(zero, LONGEST_WINDOW))
    simd.store(ranks, count, zero)
    # The low bits of a rank tell which seed of the window has it, and favour the first of equals.
    for at in range(0, count, simd.lanes(zero)):
        best = zero
        for step in range(seed.window):
            best = simd.maximum(best, simd.load(ranks, at + step, zero) + simd.splat(zero, LONGEST_WINDOW - 1 - step))
        simd.store(ranks, at, best)
    window, filled = first // seed.window, 0
    for at in range(0, count, seed.window):
        block.chosen[filled] = at + (~ranks[at] & LONGEST_WINDOW - 1)
        filled += (ranks[at] >= LONGEST_WINDOW) | (window & MASKED_WINDOWS - 1 == 0)
        window += 1
    return filled


def pair_classes(count: int, seed: Seed, block: Block, second: Block, shape: simd.Shape) -> None:
    like = simd.load(block.classes, 0, shape)
    for at in range(0, BEFORE + count + seed.span + AFTER, simd.lanes(like)):
        above = simd.load(second.classes, at + 1, like) * simd.splat(like, 16)
        simd.store(block.class_pairs, at, simd.load(block.classes, at, like) | above)


def context_of(at: int, seed: Seed, block: Block, second: Block) -> int:
    """Return the 15 nibbles of a seed's context. `pair_classes` must have run."""
    gaps, before = second.classes[at + BEFORE :], block.class_pairs[at:]
    after = block.class_pairs[at + BEFORE + seed.span :]
    context = block.classes[at + BEFORE - 1] | gaps[seed.first_gap] << 4 | gaps[seed.second_gap] << 8
    context <<= 4 * (BEFORE - 1)
    for letter in range(0, AFTER, 2):
        context |= (before[letter] & 255) << 4 * letter | (after[letter] & 255) << 4 * (BEFORE + 2 + letter)
    return context
