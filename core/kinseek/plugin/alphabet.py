"""An alphabet says which letters of a record are compared, and how they score."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kinseek.base.errors import OptionError, PluginError
from kinseek.jit import Array
from kinseek.plugin.base import Plugin
from kinseek.plugin.complexes import Assignments, ComplexPairs
from kinseek.plugin.hits import HitTable
from kinseek.plugin.records import Records
from kinseek.plugin.segments import MASK_BIT, Profiles, Segments
from kinseek.plugin.tracks import Track


class Skipped(NamedTuple):
    """This counts the records that gave no segment for one reason."""

    kind: str
    """This is the key under which a report counts them."""
    records: int
    reason: str
    """This completes the sentence "skipped 5 query records ..."."""


class Alphabet(Plugin):
    """An alphabet defines what is compared: one or more tracks, gap costs, and how records become segments."""

    kind = "alphabet"
    tracks: tuple[Track, ...]
    """Identities and aligned sequences are reported in the first of these."""
    seed_track: int = 0
    """K-mers are taken from the track with this index."""
    gap_open: int = 11
    gap_extend: int = 1
    composition_weight: float = 1.0
    """This share of a query's local composition bias is subtracted from its scores."""
    random_background: bool = False
    """Set this if unrelated sequences behave like independent draws from the tracks' backgrounds.

    E-values are then calibrated once. Otherwise each query is calibrated against decoys, which is safe for any
    alphabet.
    """

    circular_queries: bool = False
    """Set this if `query_segments` gives each query twice over. No hit then covers more than one turn of it."""
    shortest_segment: int = 0
    """`segments` leaves out segments with fewer residues than this, and `short_segments` returns those."""
    short_query: int = 0
    """A query with fewer residues than this is also compared with the targets' `short_segments`."""

    defaults: ClassVar[Mapping[str, Any]] = {}
    """These values of `evalue`, `max_seqs`, `prefilter`, `aligner` and their options apply unless the user sets them.
    """

    derived: ClassVar[Mapping[str, str]] = {}
    """This maps each track that `derive` can make to the field that it is made from."""

    def accepts(self, fields: Collection[str]) -> bool:
        """Return whether `segments` can work on records with these fields."""
        return all(track.name in fields or self.derived.get(track.name) in fields for track in self.tracks)

    def segments(self, records: Records) -> Segments:
        """Encode records, into new arrays. A record's segments must not depend on the rest of the batch."""
        fields = records.fields
        letters = (fields[track.name] if track.name in fields else self.derive(track, records) for track in self.tracks)
        segments = Segments(tuple(map(Track.encode, self.tracks, letters)), records.offsets)
        for track in self.tracks:
            if track.lower_case_masks and track.name in fields:
                for codes in segments.codes:
                    codes[fields[track.name] >= ord("a")] |= MASK_BIT
        return segments

    def derive(self, track: Track, records: Records) -> Array:
        """Compute a track in `derived` that the records lack.

        Return a uint8 array with an ASCII letter for each residue.
        """
        raise PluginError(f"alphabet {self.name}: lists {track.name} as derived, but has no `derive`")

    def query_segments(self, records: Records) -> Segments:
        """Encode records as queries. Override this if their segments differ from those of targets."""
        return self.segments(records)

    def short_segments(self, records: Records) -> Segments:
        """Return the segments under `shortest_segment` residues. They are aligned only where they adjoin a hit."""
        raise PluginError(f"alphabet {self.name}: sets `shortest_segment`, but has no `short_segments`")

    def codon_table(self) -> Array | None:
        """If the segments of nucleotides are their ORFs, return the codes of codons, so that hits can go beyond those.

        The array is uint8 of shape (2, 32, 32, 32). It is indexed by the strand, 1 for the reverse, and then by the low
        five bits of the record's three letters, in the order of reading. The alphabet must have one track.
        """
        return None

    def reported_track(self) -> Track | None:
        """Return the track to give identities and aligned letters in where both sides have it, if not the first."""
        return None

    @classmethod
    def stored_parameters(cls, parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        """Complete the `parameters` of a database that was made before some option existed."""
        return parameters

    def parameters(self, fields: Collection[str]) -> Mapping[str, Any]:
        """Return the options that shape the segments of records with these fields. A database stores them."""
        return {option.name: getattr(self, option.name) for option in self.stored_options}

    def skipped(self, records: Records, segments: Segments) -> Iterable[Skipped]:
        """Count the records that gave no segment, and say why."""
        covered = len(set(segments.origins.record.tolist())) if segments.origins else len(records)
        return [Skipped("records_without_segments", len(records) - covered, "with nothing to compare")]

    def skipped_queries(self, records: Records, segments: Segments) -> Iterable[Skipped]:
        """Do as `skipped` for queries. Override this if there is more to tell of them than of targets."""
        return self.skipped(records, segments)

    def unrelated_records(self) -> Records | None:
        """Return a varied sample of real records, some tens of thousands of residues, to make decoys from.

        E-values then hold even where all targets are related. With None, decoys are made from the targets.
        """
        return None

    def unrelated_records_like(self, targets: Segments, fields: Collection[str]) -> Records | None:
        """Do as `unrelated_records`. Override this if the decoys should depend on the kind of the targets."""
        return self.unrelated_records()

    def residue_odds(self, segments: Segments) -> Array | None:
        """Return how much likelier than in the background each residue is after those before it, in any sequence.

        The Forward score of a hit is corrected by these float32 odds of its target, so that a biased region counts
        for less. They may depend on the 80 residues before. With None, targets are not corrected.
        """
        return None

    def adjust_scores(self, profiles: Profiles, tracks: Sequence[Track], records: Records | None) -> Array:
        """Return the scores to search with in place of `profiles.scores`, as a new array of the same shape and range.

        Here a position's scores can follow its context. `tracks` have the matrices of this search. `records` are the
        queries, unless the profiles are of something else, such as ORFs. A query must not depend on the others.
        """
        return profiles.scores

    def discount(self, hits: HitTable, nats: Array) -> Array:
        """Rescore hits after alignment, with evidence other than the letters, such as 3D coordinates.

        `nats` has -ln(P-value) for each hit. Return an array of the same length: a lower value raises that hit's
        E-value, `-inf` removes the hit, and a higher value is ignored.
        """
        return nats

    def passes_filters(self, hits: HitTable) -> Array:
        """Return whether each hit, as it would be reported, meets the thresholds among this alphabet's options."""
        return np.ones(len(hits), bool)

    def as_mmcif(self, name: str, chains: Records) -> bytes:
        """Return these chains as the mmCIF file of one entry, for programs that take templates."""
        raise OptionError(f"templates need structures, which the alphabet {self.name} cannot write")

    def assign_chains(self, hits: HitTable, complexes: ComplexPairs) -> Assignments:
        """Find the ways in which the chains of each pair of complexes correspond, for a search with `multimer`."""
        raise OptionError(f"--multimer needs structures, and does not apply to the alphabet {self.name}")
