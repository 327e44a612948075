"""An alphabet says which letters of a record are compared, and how they score."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

from kinseek.base.errors import PluginError
from kinseek.jit import Array
from kinseek.plugin.base import Plugin
from kinseek.plugin.hits import HitTable
from kinseek.plugin.records import Records
from kinseek.plugin.segments import Segments
from kinseek.plugin.tracks import Track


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

    def discount(self, hits: HitTable, nats: Array) -> Array:
        """Lower each hit's evidence by what its letters cannot show. `nats` is minus the logarithm of the pair's
        P-value. The result is never taken as higher, and minus infinity drops a hit."""
        return nats
