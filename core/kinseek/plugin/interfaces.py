"""The six plugin kinds. Each method takes a whole batch, and may be called from several threads at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from kinseek.errors import PluginError
from kinseek.jit import Array
from kinseek.plugin.alignments import Alignments, GapCosts, Pairs
from kinseek.plugin.base import Plugin
from kinseek.plugin.records import Records
from kinseek.plugin.segments import MAX_LETTERS, Profiles, Segments
from kinseek.plugin.tracks import Track
from kinseek.workers import Workers

RANK_SCALE = 16
"""Candidates are ranked in this fraction of a score, so that few of them tie."""


class Source(Protocol):
    """One input file, decompressed, with UTF-16 and UTF-32 turned into UTF-8 and no byte-order mark."""

    name: str
    path: str | None
    """Where to look for companion files. None for stdin, a member of an archive, or an upload."""

    def read(self, size: int = -1) -> bytes:
        """`size` bytes, fewer only at the end; by default all. Raises `InputError` if the file is damaged."""

    def check_length(self, record: str, letters: Array) -> None:
        """Raise `InputError` if a record that is still being read, with these letters so far, is too long already."""


class Reader(Plugin):
    """Turns one file format into records."""

    kind = "reader"
    whole_files: ClassVar[bool] = False
    """Whether a file is one small item, as a structure is. Among many files, one that fails is then skipped with a
    warning, and they may be read in other processes."""

    @abstractmethod
    def recognizes(self, head: bytes) -> bool:
        """Whether a file that starts with these bytes (64 KiB, or all of it) is in this format."""

    def with_letters(self, letters: str) -> "Reader":
        """Return a reader that takes these digits and signs for residues, where it would skip or refuse them."""
        return self

    def files_of(self, path: str) -> Sequence[str]:
        """If `path` names a set of files that this reader knows by their names, return those. It need not exist
        itself, and `read` then gets a source that has only a name and a path."""
        return ()

    @abstractmethod
    def read(self, source: Source) -> Iterator[Records]:
        """The records in file order, in batches of bounded size. Raise `InputError` with the file, place and cause."""

    def finish(self, records: Records) -> Records:
        """Work that is cheaper on the records of many files at once. Each must come out as it would alone."""
        return records


class Skipped(NamedTuple):
    kind: str
    """Its key in a report's counts."""
    records: int
    reason: str
    """Ends the sentence "skipped 5 query records ..."."""


class Alphabet(Plugin):
    """What is compared: one or more tracks, gap costs, and the way to get segments from records."""

    kind = "alphabet"
    tracks: tuple[Track, ...]
    """The first is the one that identities and aligned sequences are reported in."""
    seed_track: int = 0
    """The index of the track that k-mers are taken from."""
    gap_open: int = 11
    gap_extend: int = 1
    composition_weight: float = 1.0
    """The share of a query's local bias that is taken off its scores."""
    random_background: bool = False
    """Whether unrelated sequences are like independent draws from the tracks' backgrounds. If so, E-values are
    calibrated once. If not, each query is calibrated against decoys, which is safe for any alphabet."""

    circular_queries: bool = False
    """Whether `query_segments` gives each query twice over. No hit then covers more than one turn of it."""
    shortest_segment: int = 0
    """The length below which `segments` leaves a segment out, if `short_segments` can give those."""

    defaults: ClassVar[Mapping[str, Any]] = {}
    """Values for `evalue`, `max_seqs`, `prefilter`, `aligner` and their options, where the user gives none."""

    derived: ClassVar[Mapping[str, str]] = {}
    """For each track that `derive` can make: the field that it needs."""

    def accepts(self, fields: Collection[str]) -> bool:
        """Whether `segments` can work on records with these fields."""
        return all(track.name in fields or self.derived.get(track.name) in fields for track in self.tracks)

    def segments(self, records: Records) -> Segments:
        """Encode records, into new arrays. A record's segments must not depend on the rest of the batch."""
        fields = records.fields
        letters = (fields[track.name] if track.name in fields else self.derive(track, records) for track in self.tracks)
        return Segments(tuple(map(Track.encode, self.tracks, letters)), records.offsets)

    def derive(self, track: Track, records: Records) -> Array:
        """An ASCII letter for each residue, for a track in `derived` that the records lack."""
        raise PluginError(f"alphabet {self.name}: lists {track.name} as derived, but has no `derive`")

    def query_segments(self, records: Records) -> Segments:
        """The segments of queries, where they differ from those of targets."""
        return self.segments(records)

    def short_segments(self, records: Records) -> Segments:
        """Return the segments under `shortest_segment` residues. They are aligned only where they adjoin a hit."""
        raise PluginError(f"alphabet {self.name}: sets `shortest_segment`, but has no `short_segments`")

    def reported_track(self) -> Track | None:
        """Return the track to give identities and aligned letters in where both sides have it, if not the first."""
        return None

    @classmethod
    def stored_parameters(cls, parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        """Complete the `parameters` of a database that was made before some option existed."""
        return parameters

    def parameters(self, fields: Collection[str]) -> Mapping[str, Any]:
        """The options that shape the segments of records with these fields. A database keeps them."""
        return {option.name: getattr(self, option.name) for option in self.stored_options}

    def skipped(self, records: Records, segments: Segments) -> Iterable[Skipped]:
        """Count the records that gave no segment, and say why."""
        covered = len(set(segments.origins.record.tolist())) if segments.origins else len(records)
        return [Skipped("records_without_segments", len(records) - covered, "with nothing to compare")]

    def unrelated_records(self) -> Records | None:
        """A varied sample of real records, some tens of thousands of residues, to make decoys from in place of the
        targets. E-values then hold even where all targets are related."""
        return None

    def discount(self, hits: "HitTable", nats: Array) -> Array:
        """Lower each hit's evidence by what its letters cannot show. `nats` is minus the logarithm of the pair's
        P-value. The result is never taken as higher, and minus infinity drops a hit."""
        return nats


class Kernels(ABC):
    """A backend's kernels over one set of targets. Every backend must give exactly the same answers."""

    @abstractmethod
    def top_gapless(self, profiles: Profiles, *, bonuses: Array, keep: int, min_score: int, masked: bool) -> Pairs:
        """For each query, the `keep` best targets of those whose gapless score is at least `min_score` (1 or more).

        The gapless score is the best sum along a diagonal from a target position that is a multiple of 2 up to one
        that is a multiple of 4, exclusive; cells outside the matrix score 0. Profile scores are first clipped to
        +-(63 // tracks). With `masked`, a masked target residue scores as its track's wildcard. Targets rank by
        `RANK_SCALE * score + bonuses[target]` (uint16, below 2000), then by their order.
        """

    @abstractmethod
    def score(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts) -> Array:
        """The Smith-Waterman-Gotoh score of each pair."""

    @abstractmethod
    def align(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts, min_scores: Array) -> Alignments:
        """An optimal local alignment for each pair that reaches its `min_scores` (1 or more), in the pairs' order.

        Of equal alignments, take the one that ends first in the target and then in the query. Going back from there,
        prefer a match, then the shortest insertion, then the shortest deletion, and stop at the first score of 0.
        """


class Backend(Plugin):
    """Supplies the kernels that prefilters and aligners call."""

    kind = "backend"

    def unavailable(self) -> str | None:
        """Why this backend cannot run here and how to mend that, or None if it can."""
        return None

    def identity(self) -> str | None:
        """Describe the devices, the driver and the code, if these are so varied that they cannot all have been tested.

        The first search with each identity is preceded by a small one, whose results must equal the CPU's.
        """
        return None

    @abstractmethod
    def load(self, targets: Segments, tracks: Sequence[Track], workers: Workers) -> Kernels:
        """Make the targets resident. Their arrays may be read-only and mapped from a file."""


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredIndex:
    """What a prefilter's `make_index` gave, mapped from the database."""

    parameters: Mapping[str, Any]
    arrays: Mapping[str, Array]


@dataclass(frozen=True, kw_only=True)
class Job:
    """The size of a search. Queries are counted up to some millions of residues only."""

    query_residues: int
    target_residues: int
    indexes: Collection[str]
    """The prefilters that have an index stored with the targets."""


class Shard(NamedTuple):
    """The part of a larger set of targets that a context holds."""

    first_target: int
    span: range
    """Its places in the codes. A target across either end belongs to the next shard too."""
    whole_residues: int


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchContext:
    """What a prefilter or aligner works against. The core makes it."""

    alphabet: Alphabet
    tracks: tuple[Track, ...]
    """The alphabet's tracks, with the matrices that this search uses."""
    gaps: GapCosts
    nats_per_score: float
    """The scale of the scores: lambda of ungapped alignment."""
    targets: Segments
    kernels: Kernels
    """The backend's kernels over the targets."""
    backend: Backend
    workers: Workers
    max_seqs: int
    mask: bool
    indexes: Mapping[str, StoredIndex]
    """By the name of the prefilter that made them."""
    pairwise: bool = False
    """The targets are a batch of the user's queries, searched by profiles. Whether a pair passes must then depend on
    that pair alone, so `max_seqs` cuts nothing, and the prefilter should set a bar of its own."""
    shard: Shard | None = None

    @property
    def place(self) -> Shard:
        """The shard, or else all targets as one. What depends on their size must use `whole_residues`."""
        offsets = self.targets.offsets
        return self.shard or Shard(0, range(offsets[0], offsets[-1]), self.targets.residue_count)

    def align_within(self, profiles: Profiles, pairs: Pairs, limits: Array, min_scores: Array) -> Alignments:
        """Like `Kernels.align`, but each pair inside a box, given as `Alignments.boxes` are."""
        # The sequences are copied, so a run of pairs is kept small.
        sizes = np.cumsum(MAX_LETTERS * (limits[:, 1] - limits[:, 0]) + limits[:, 3] - limits[:, 2])
        parts = []
        for run in np.split(np.arange(len(pairs)), np.flatnonzero(np.diff(sizes >> 25)) + 1):
            queries = profiles.parts(pairs.queries[run], limits[run, 0], limits[run, 1])
            targets = self.targets.parts(pairs.targets[run], limits[run, 2], limits[run, 3])
            numbers = np.arange(len(run))
            kernels = self.backend.load(targets, self.tracks, self.workers)
            found = kernels.align(queries, Pairs(numbers, numbers, 0 * numbers), self.gaps, min_scores[run])
            parts.append(
                replace(found, pairs=run[found.pairs], boxes=found.boxes + limits[run[found.pairs]][:, [0, 0, 2, 2]])
            )
        return Alignments.join(parts)


class Prefilter(Plugin):
    """Picks the targets that are worth aligning."""

    kind = "prefilter"
    batch_residues: ClassVar[int] = 8192
    """About how many query residues `select` likes to get at once."""
    longest_query: ClassVar[int] = 250_000
    """A longer query segment is refused."""
    exhaustive: ClassVar[bool] = False
    """Whether `select` ignores `max_seqs`. The core then applies that limit to the hits."""

    @classmethod
    def suits(cls, job: Job) -> bool:
        """Whether `auto` may choose this prefilter for a job of this size."""
        return True

    def make_index(
        self, context: SearchContext, memory: int
    ) -> tuple[Mapping[str, Any], Iterator[tuple[str, Array]]] | None:
        """What `createindex` stores, if anything: parameters for JSON, and named arrays, which are written as they
        come. Making them may take `memory` bytes."""
        return None

    def prepare(self, context: SearchContext) -> None:
        """Called once, before any `select`."""

    def shard_residues(self, context: SearchContext, memory: int) -> int | None:
        """How many target residues fit this many bytes, if it can search them a shard at a time. A copy of it is then
        prepared for each shard, and the candidates are merged by `ranks`."""
        return None

    def ranks(self, pairs: Pairs, context: SearchContext) -> Array:
        """The integers that `select` orders a query's pairs by: higher first, then target order. Needs no `prepare`."""
        return pairs.scores

    def score_error(self, context: SearchContext) -> int:
        """Return by how much a pair's score may fall short of its best ungapped one. Scores that differ by no more
        count as tied, and candidates that tie with a query's last one are aligned too."""
        return 0

    def steps(self) -> Sequence["Prefilter"]:
        """Prepared prefilters to run in turn, each for the queries that have no hit yet."""
        return [self]

    @abstractmethod
    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        """At most `context.max_seqs` distinct targets per query, which must not depend on the other queries."""


class Aligner(Plugin):
    """Scores and traces candidates."""

    kind = "aligner"
    longest_query: ClassVar[int] = 250_000
    """A longer query segment is refused."""
    makes_gaps: ClassVar[bool] = True

    @abstractmethod
    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        """Local alignments that reach their pair's `min_scores`, in the pairs' order, each with its CIGAR's score.

        A pair may have several.
        """


class HitTable(Protocol):
    """The hits of a batch of queries: queries in input order, and each one's hits best first."""

    @property
    def query_ids(self) -> list[str]:
        """Every query of the batch, with hits or not."""

    @property
    def query_offsets(self) -> Array:
        """Query q owns rows `query_offsets[q]` to `query_offsets[q + 1]`."""

    @property
    def queries(self) -> Records:
        """The same queries' records."""

    @property
    def alignments(self) -> Alignments:
        """One per hit, in the coordinates of the segments."""

    def __len__(self) -> int: ...

    def fields(self, side: Literal["query", "target"]) -> Sequence[str]:
        """The fields that the records on one side have."""

    def records(self, side: Literal["query", "target"]) -> tuple[Records, Array]:
        """The distinct records on one side of the hits, and for each hit the index of its own among them."""

    def to_arrow(self, names: Sequence[str]) -> Any:
        """These columns as a `pyarrow.Table`."""

    def column(self, name: str) -> Array:
        """A value per hit: numbers, or strings as objects. docs/search.md lists the names."""


@dataclass(frozen=True, kw_only=True)
class Overview:
    """What an output knows before the first hit."""

    alphabet: str
    track: str
    """The track that aligned letters are reported in."""
    query_fields: Sequence[str]
    target_fields: Sequence[str]
    targets: Callable[[], Iterator[tuple[str, int]]]
    """Gives each target's id and length."""
    has_taxonomy: bool = False
    circular: bool = False
    """Whether a hit may run across the origin of its query, to a position beyond the query's length."""


class Output(Plugin):
    """Streams hits to a file. Its methods are called in order, from one thread."""

    kind = "output"

    def needed_columns(self) -> Sequence[str]:
        """The columns that `write` will ask for, so that a wrong name is refused before the search."""
        return ()

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        """Write what comes before the first hit, or raise `OptionError` if the search does not fit the format."""

    @abstractmethod
    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        """Write one batch."""

    def end(self, stream: BinaryIO) -> None:
        """Write what comes after the last hit."""
