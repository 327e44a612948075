"""What prefilters and aligners return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin.records import gather_ranges, join_offsets, places_in_groups


class GapCosts(NamedTuple):
    """A gap of n residues costs `open + (n - 1) * extend`, with `1 <= extend <= open <= 127`."""

    open: int
    extend: int


@dataclass(frozen=True, eq=False)
class Pairs:
    """Candidates, as int64 indices of profiles and of target segments: by query, and the most promising first."""

    queries: Array
    targets: Array
    scores: Array
    """The ungapped score, or 0 if unknown. It may guide the work, but never changes an alignment."""

    def __len__(self) -> int:
        return len(self.queries)

    @staticmethod
    def all(query_count: int, target_count: int) -> "Pairs":
        queries, targets = np.divmod(np.arange(query_count * target_count), target_count)
        return Pairs(queries, targets, np.zeros_like(queries))

    def places(self) -> Array:
        """Each pair's place among those of its query, from 0."""
        return places_in_groups(self.queries)

    def take(self, chosen: Array) -> "Pairs":
        return Pairs(self.queries[chosen], self.targets[chosen], self.scores[chosen])

    @staticmethod
    def join(parts: Sequence["Pairs"]) -> "Pairs":
        """The pairs of all parts by query, and otherwise in the order given."""
        columns = zip(*((part.queries, part.targets, part.scores) for part in parts), strict=True)
        joined = Pairs(*map(np.concatenate, columns)) if parts else Pairs(*np.zeros((3, 0), np.int64))
        return joined.take(np.argsort(joined.queries, kind="stable"))


@dataclass(frozen=True, eq=False)
class Alignments:
    """Traced alignments. All arrays are int64 but `runs`."""

    MATCH: ClassVar[int] = 0
    INSERTION: ClassVar[int] = 1
    """Query residues against a gap."""
    DELETION: ClassVar[int] = 2
    """Target residues against a gap."""

    pairs: Array
    """The index of the pair that each alignment belongs to."""
    scores: Array
    boxes: Array
    """A row each of query start, query end, target start and target end in the segments: 0-based, ends exclusive."""
    runs: Array
    """The CIGARs, end to end, as uint32 `length << 2 | operation`."""
    run_offsets: Array

    def __len__(self) -> int:
        return len(self.pairs)

    def take(self, chosen: Array) -> "Alignments":
        indices, offsets = gather_ranges(self.run_offsets, chosen)
        return Alignments(self.pairs[chosen], self.scores[chosen], self.boxes[chosen], self.runs[indices], offsets)

    @staticmethod
    def join(parts: Sequence["Alignments"]) -> "Alignments":
        if not parts:
            none = np.zeros(0, np.int64)
            return Alignments(none, none, none.reshape(0, 4), none.astype(np.uint32), np.zeros(1, np.int64))
        columns = zip(*((part.pairs, part.scores, part.boxes, part.runs) for part in parts), strict=True)
        pairs, scores, boxes, runs = map(np.concatenate, columns)
        return Alignments(pairs, scores, boxes, runs, join_offsets(part.run_offsets for part in parts))
