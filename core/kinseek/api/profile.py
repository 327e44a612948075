"""A `Profile` holds position-specific scores, which come from an alignment, from hits or from a model."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, TypeAlias, Unpack

import numpy as np

from kinseek.api.hit_sources import reading
from kinseek.api.hits import QueryResult, table_of
from kinseek.api.inputs import SearchInput, open_input
from kinseek.api.internals import assembled
from kinseek.api.keywords import CreateOptions, RowFilterOptions
from kinseek.base.arrays import ArrayLike
from kinseek.base.byte_sources import ByteSource, open_source
from kinseek.base.errors import InputError, OptionError
from kinseek.base.output_files import PathName
from kinseek.base.report import Report
from kinseek.config.choosing import choose_alphabet, choose_profile_model, choose_readers, instance_of
from kinseek.config.declaring import options_of
from kinseek.config.option_sets import row_filter_options
from kinseek.config.registry import installed
from kinseek.config.resolving import check_options, settings_for_reading
from kinseek.config.settings import MatchSettings, SearchSettings
from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin import MAX_LETTERS, Alphabet, ProfileModel, Reader, Records, Texts, Track, Workers
from kinseek.plugin.fields import GAP_FIELD, score_field, score_fields_among
from kinseek.plugin.profile_model import by_code, stored_gaps, stored_scores, usual_gaps
from kinseek.plugin.tracks import are_bases, require_narrow
from kinseek.profiles import columns, diversity, estimation, formats, prediction, stacking
from kinseek.profiles.gaps import gap_probabilities
from kinseek.profiles.packed_rows import PackedRows
from kinseek.store.predicted_tracks import predicted_profiles

AlphabetChoice: TypeAlias = str | Alphabet | type[Alphabet]
ModelChoice: TypeAlias = str | ProfileModel | type[ProfileModel]


def _tracks_of(alphabet: AlphabetChoice) -> tuple[Track, ...]:
    tracks = (installed().get(Alphabet, alphabet) if isinstance(alphabet, str) else alphabet).tracks
    require_narrow(tracks, "a profile")
    return tracks


def _by_track(values: object, tracks: Sequence[Track], name: str) -> list[Any]:
    given = values if isinstance(values, Mapping) else {tracks[0].name: values}
    if set(given) != {track.name for track in tracks}:
        raise InputError(
            f"{name}: needs a dict with an entry for each of the tracks {', '.join(t.name for t in tracks)}"
        )
    return [given[track.name] for track in tracks]


class Profile:
    """A profile has scores for each position. Pass one or several as queries, as targets, or to make a database.

    Where an alphabet has several tracks, rows and arrays come as a dict by track name. With a `profile_model`, such as
    "context", that model gives the pseudocounts and the gap costs, and the profile is an HMM, scored by Forward.
    The methods that take alignments also take the options of `filter_rows`, by default 0.9 and 1000 for `max_seq_id`
    and `diff`.
    """

    def __init__(
        self,
        header: str,
        tracks: Sequence[Track],
        nats: Sequence[Array],
        consensus: Sequence[Array],
        gaps: Array | None = None,
    ) -> None:
        """Do not call this: use one of the `from_` methods, or `read`."""
        self._tracks, self.header = tuple(tracks), " ".join(header.splitlines()).strip() or "profile"
        fields = {
            track.name: track.decode(codes.astype(np.uint8)) for track, codes in zip(tracks, consensus, strict=True)
        }
        for track, values in zip(tracks, nats, strict=True):
            fields[score_field(track)] = stored_scores(values)
        if gaps is None and are_bases(tracks):
            gaps = usual_gaps(tracks[0])
        if gaps is not None:
            fields[GAP_FIELD] = stored_gaps(gaps, len(nats[0]))
        self._records = Records(Texts.of([self.header]), np.array([0, len(nats[0])]), fields)

    @property
    def _internal(self) -> Records:
        return self._records

    @property
    def name(self) -> str:
        return self.header.split()[0]

    @property
    def consensus(self) -> str:
        return self._records.letters()[0]

    def __len__(self) -> int:
        return self._records.residue_count

    def __repr__(self) -> str:
        return f"Profile({self.name!r}, {len(self)} positions)"

    def bits(self, track: str | None = None) -> Array:
        """Return the log-odds in bits, of shape (positions, letters), for the track's real letters in their order."""
        chosen = next(each for each in self._tracks if track in (None, each.name))
        return self._records.fields[score_field(chosen)][:, chosen.frequencies > 0] / 8

    @classmethod
    def _from_frequencies(
        cls,
        header: str,
        tracks: Sequence[Track],
        observed: Sequence[tuple[Array, Array]],
        profile_model: ModelChoice | None,
        rows: Array | None = None,
        gaps: Array | None = None,
    ) -> Self:
        """Make a profile from each track's frequencies and diversities. A model sees the `rows`, or the consensus."""
        consensus = [
            estimation.consensus(frequencies, track) for track, (frequencies, _) in zip(tracks, observed, strict=True)
        ]
        if profile_model is None:
            nats = [estimation.log_odds(*each, track) for track, each in zip(tracks, observed, strict=True)]
            return cls(header, tracks, nats, consensus, gaps)
        prediction.check_tracks(model := instance_of(ProfileModel, profile_model), tracks, for_alignment=True)
        seen = consensus[0][None].astype(np.uint8) if rows is None else rows[0]
        estimate, gaps = prediction.estimate(model, seen, *observed[0], tracks[0])
        return cls(header, tracks, [estimate], consensus, gaps)

    @classmethod
    def _from_rows(
        cls,
        header: str,
        tracks: Sequence[Track],
        rows: Array,
        profile_model: ModelChoice | None,
        options: Mapping[str, Any],
        gaps: Array | None = None,
    ) -> Self:
        row_filter = diversity.FOR_PROFILES.with_options(check_options(row_filter_options(), options))
        rows = rows[:, row_filter.kept(rows[0], tracks[0])]
        observed = list(map(estimation.observed_frequencies, rows, tracks))
        return cls._from_frequencies(header, tracks, observed, profile_model, rows, gaps)

    @classmethod
    def _from_reader(cls, source: ByteSource, reader: Reader) -> Iterator[Self]:
        """Yield the profiles of a format that holds them ready-made."""
        for records in map(reader.finish, reader.read(source)):
            if not score_fields_among(records.fields):
                raise InputError(f"{source.name}: {formats.UNKNOWN_FORMAT}")
            yield from cls._from_records(records, SearchSettings(), source.name)

    @classmethod
    def _from_records(cls, records: Records, settings: SearchSettings, name: str) -> Iterator[Self]:
        tracks = choose_alphabet(settings, {name: records.fields}).tracks
        for index in range(len(records)):
            own = records.take(np.array([index]))
            yield assembled(cls, _tracks=tracks, header=records.headers[index], _records=own)

    @classmethod
    def from_sequences(cls, sequences: SearchInput, **options: Unpack[CreateOptions]) -> Iterator[Self]:
        """Yield the profile that a model predicts for each sequence, as in a search with that `preset`.

        Give a `preset` such as "esm", or a `profile_model`. The other options are those of `Database.create`.
        """
        settings, with_members = settings_for_reading(options)
        if not (model := choose_profile_model(settings)):
            raise OptionError("profiles of lone sequences need a profile model, such as that of --preset esm or remote")
        with Workers(settings.threads) as workers:
            source = open_input(sequences, "target", settings, Report(), workers, with_members=with_members)
            for records in predicted_profiles(source, model, settings, workers):
                yield from cls._from_records(records, settings, source.name)

    @classmethod
    def from_alignment(
        cls,
        rows: Sequence[str] | Mapping[str, Sequence[str]],
        *,
        name: str = "profile",
        alphabet: AlphabetChoice | None = None,
        match_mode: int = MatchSettings.match_mode,
        match_ratio: float = MatchSettings.match_ratio,
        profile_model: ModelChoice | None = None,
        **options: Unpack[RowFilterOptions],
    ) -> Self:
        """Make a profile from aligned rows of equal length.

        Its positions are the columns where the first row has a residue, or with `match_mode` 1, those where at least
        `match_ratio` of the rows have one. By default the letters decide whether it is protein or DNA.
        """
        given = list(rows.values()) if isinstance(rows, Mapping) else [rows]
        shapes = {(len(track), len(row)) for track in given for row in track}
        if len(shapes) != 1 or any(isinstance(track, str) for track in given):
            raise InputError(f"{name}: an alignment needs a list of rows of equal length")
        packed = [PackedRows.of(str(row).encode("ascii", "replace") for row in track) for track in given]
        by_track = dict(zip(rows, packed, strict=True)) if isinstance(rows, Mapping) else packed[0]
        return cls._from_packed(name, by_track, alphabet, match_mode, match_ratio, profile_model, options)

    @classmethod
    def _from_packed(
        cls,
        name: str,
        rows: PackedRows | Mapping[str, PackedRows],
        alphabet: AlphabetChoice | None,
        match_mode: int,
        match_ratio: float,
        profile_model: ModelChoice | None,
        options: Mapping[str, Any],
    ) -> Self:
        check_options(options_of(MatchSettings), {"match_mode": match_mode, "match_ratio": match_ratio})
        first = next(iter(rows.values())) if isinstance(rows, Mapping) else rows
        tracks = _tracks_of(alphabet or ("dna" if columns.are_nucleotides(first) else "protein"))
        by_track = _by_track(rows, tracks, name)
        is_position = columns.positions(first, match_mode, match_ratio)
        if not is_position.any():
            raise InputError(f"{name}: no column qualifies as a position; see --match-mode and --match-ratio")
        if np.count_nonzero(is_position) > columns.MOST_POSITIONS:
            raise InputError(f"{name}: has more positions than the limit of {columns.MOST_POSITIONS:,}")
        gaps = gap_probabilities(first, is_position) if are_bases(tracks) else None
        codes = columns.encoded(by_track, tracks, is_position, by_track.index(first))
        return cls._from_rows(name, tracks, codes, profile_model, options, gaps)

    @classmethod
    def read(
        cls,
        path: PathName,
        *,
        alphabet: AlphabetChoice | None = None,
        match_mode: int = MatchSettings.match_mode,
        match_ratio: float = MatchSettings.match_ratio,
        profile_model: ModelChoice | None = None,
        **options: Unpack[RowFilterOptions],
    ) -> Iterator[Self]:
        """Yield the profiles of a Stockholm, A3M, aligned FASTA, Clustal, PHYLIP, HHM or HMMER3 file.

        HMMER's are taken as they are, whatever the other arguments.
        """
        with contextlib.closing(open_source(os.fspath(path))) as source:
            readers = () if formats.looks_like_alignment(head := source.peek()) else choose_readers(SearchSettings())
            if reader := next((reader for reader in readers if reader.recognizes(head)), None):
                yield from cls._from_reader(source, reader)
                return
            for found in formats.read_alignments(source):
                if isinstance(found, formats.ColumnFrequencies):
                    tracks = _tracks_of("protein")
                    frequencies = _columns_by_code(found.frequencies, found.letters, tracks[0], found.header)
                    frequencies /= frequencies.sum(axis=1, keepdims=True).clip(1e-300)
                    observed = [(frequencies, found.diversity.clip(1))]
                    yield cls._from_frequencies(found.header, tracks, observed, profile_model)
                    continue
                try:
                    yield cls._from_packed(
                        found.header, found.packed, alphabet, match_mode, match_ratio, profile_model, options
                    )
                except InputError as error:
                    raise InputError(f"{found.place}{str(error).removeprefix(found.header)}") from None

    @classmethod
    def from_result(
        cls,
        result: QueryResult,
        *,
        evalue: float = SearchSettings.e_profile,
        profile_model: ModelChoice | None = None,
        **options: Unpack[RowFilterOptions],
    ) -> Self:
        """Make a profile from a query and its hits up to this E-value, in the alphabet that they were found in."""
        table, query = table_of(result)
        with reading(table):
            rows = _aligned_rows(result.query, table, query, evalue)
            header = table.query.encoded.headers[query]
        return cls._from_rows(header, table.tracks, rows, profile_model, options)

    @classmethod
    def from_scores(
        cls,
        scores: ArrayLike | Mapping[str, ArrayLike],
        *,
        name: str = "profile",
        alphabet: AlphabetChoice = "protein",
        letters: str | None = None,
    ) -> Self:
        """Make a profile from log-odds scores in any unit, of shape (positions, letters).

        The columns stand for `letters`: by default the track's real letters, ACDEFGHIKLMNPQRSTVWY for proteins. The
        scores are rescaled so that E-values hold.
        """
        tracks, nats = _tracks_of(alphabet), []
        for track, values in zip(tracks, _checked_arrays(scores, tracks, letters, name), strict=True):
            nats.append(values * _lambda_of(values, track, name))
        return cls._from_nats(name, tracks, nats)

    @classmethod
    def from_logits(
        cls,
        logits: ArrayLike | Mapping[str, ArrayLike],
        *,
        name: str = "profile",
        alphabet: AlphabetChoice = "protein",
        letters: str | None = None,
    ) -> Self:
        """Make a profile from a model's logits, or log-probabilities in nats, laid out as for `from_scores`."""
        tracks, nats = _tracks_of(alphabet), []
        for track, values in zip(tracks, _checked_arrays(logits, tracks, letters, name), strict=True):
            real = track.frequencies > 0
            totals = np.logaddexp.reduce(values[:, real], axis=1, keepdims=True)
            nats.append(values - totals - np.log(np.where(real, track.frequencies, 1)))
        return cls._from_nats(name, tracks, nats)

    @classmethod
    def _from_nats(cls, name: str, tracks: Sequence[Track], nats: Sequence[Array]) -> Self:
        nats = [by_code(values[:, track.frequencies > 0], track) for track, values in zip(tracks, nats, strict=True)]
        likelihoods = (np.exp(values) * track.frequencies for track, values in zip(tracks, nats, strict=True))
        return cls(name, tracks, nats, [each.argmax(axis=1) for each in likelihoods])


def _columns_by_code(values: Array, letters: str, track: Track, name: str) -> Array:
    """Reorder columns from `letters` to the track's codes. Columns of letters that are not real ones are dropped."""
    spread = np.zeros((len(values), MAX_LETTERS))
    for code in np.flatnonzero(track.frequencies):
        if track.letters[code] not in letters:
            raise InputError(f"{name}: has no column for the letter {track.letters[code]}")
        spread[:, code] = values[:, letters.index(track.letters[code])]
    return spread


def _checked_arrays(given: object, tracks: Sequence[Track], letters: str | None, name: str) -> list[Array]:
    arrays: list[Array] = []
    for track, item in zip(tracks, _by_track(given, tracks, name), strict=True):
        order = (
            letters.upper() if letters else "".join(track.letters[code] for code in np.flatnonzero(track.frequencies))
        )
        values = np.asarray(item, float)
        if (
            values.ndim != 2
            or values.shape[1] != len(order)
            or not len(values)
            or (arrays and len(values) != len(arrays[0]))
        ):
            raise InputError(
                f"{name}: expected a row per position and {len(order)} columns, got the shape {values.shape}"
            )
        if not (values < np.inf).all():
            raise InputError(
                f"{name}, position {np.argwhere(~(values < np.inf))[0, 0] + 1}: a value is not a finite number"
            )
        arrays.append(_columns_by_code(values.clip(-1e30), order, track, name))
    return arrays


def _lambda_of(scores: Array, track: Track, name: str) -> float:
    """Return Karlin and Altschul's lambda of these scores against the background, in nats for each point of score."""
    if scores.max() <= 0 or (scores @ track.frequencies).mean() >= 0:
        raise InputError(f"{name}: log-odds need a negative mean and some positive score; is this for `from_logits`?")
    low, high = 0.0, 30 / scores.max()
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if (np.exp(middle * scores) @ track.frequencies).mean() > 1 else (middle, high)
    return high


def _aligned_rows(name: str, table: Table, query: int, evalue: float) -> Array:
    """Return the codes of a query, and under them those of its hits up to this E-value."""
    require_narrow(table.tracks, "a profile")
    segments = table.query.segments
    own = np.flatnonzero(segments.origins.record == query) if segments.origins else np.array([query])
    length = np.diff(table.query.encoded.offsets)[query]
    if segments.origins and not (
        len(own) and segments.origins.step[own[0]] == 1 and segments.lengths[own[0]] == length
    ):
        raise OptionError(f"{name}: a profile needs a query that is compared whole, and not translated or wrapped")
    chosen = table.take(np.flatnonzero((table.column("evalue") <= evalue) & (table.query.indices == own[0])))
    stacked = stacking.stack(
        segments, chosen.query.indices, chosen.target.segments, chosen.target.indices, chosen.alignments
    )
    _, rows = next(stacked, (0, np.array(segments.take(own[:1]).codes)[:, None] & (MAX_LETTERS - 1)))
    return rows
