"""A rescorer has the last word on the hits of profiles. Through one, another program's scores can decide a search."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from kinseek.base.option import Option
from kinseek.base.workers import Workers
from kinseek.jit import Array
from kinseek.plugin.alignments import Alignments, Pairs
from kinseek.plugin.base import Plugin
from kinseek.plugin.records import Records, Texts


@dataclass(frozen=True, kw_only=True, eq=False)
class RescoringJob:
    """This tells a rescorer about the profiles of a search."""

    profiles: Records
    """These are all targets, or a batch of the queries. Their labels have whatever else their reader kept of them."""
    source: str
    """Messages call the profiles' input by this name."""
    profiles_are_queries: bool
    evalue: float
    """The core drops the domains with a higher E-value."""
    least_trials: int
    """Each E-value counts at least this many pairs."""
    workers: Workers


@dataclass(frozen=True, kw_only=True, eq=False)
class Domains:
    """These are the matches that a rescorer reports. Each becomes a hit, and each array has a row for each."""

    alignments: Alignments
    """They have the profile as their query, and are in the order of their pairs. Their scores are not used."""
    bits: Array
    evalues: Array
    envelopes: Array | None = None
    """This has the start and the exclusive end of the residues that each score is for; by default the aligned ones."""
    columns: Mapping[str, Array] = field(default_factory=dict)
    """These are further output columns, by their `column_names`: numbers, or strings as objects."""


class Rescorer(Plugin):
    """A rescorer finds and scores the domains in the pairs of a profile and a protein that the core has screened.

    It takes the place of the aligner and of kinseek's E-values. Any one of its options chooses it.
    """

    kind = "rescorer"
    threshold_options: ClassVar[tuple[Option, ...]] = ()
    """These are those of its options that decide what is reported. With one of them, `evalue` has no default limit."""
    own_columns: ClassVar[tuple[str, ...]] = ()
    """It can give these further output columns. Tables show those that end in bits, bias or evalue as such."""
    background: ClassVar[Sequence[float] | None] = None
    """These are the frequencies of the letters in its null model, if they are not those of the track."""
    longest_sequence: ClassVar[int] = 250_000
    keeps_final_stops: ClassVar[bool] = False
    """Set this if a * at the end of a protein counts toward its length. Readers then keep it."""

    @classmethod
    def defaults_for(cls, profiles: Records) -> Mapping[str, Any] | None:
        """Return the options with which `annotate` should use it if the user sets no threshold, or None if it can't."""
        return None

    def column_names(self) -> Sequence[str]:
        """Return those of `own_columns` that `rescore` gives with its present options."""
        return self.own_columns

    @abstractmethod
    def least_nats(self, job: RescoringJob) -> Array:
        """Return, for each profile, the Forward score that a pair needs to be reported. It may be infinite.

        That score is HMMER's before its correction for bias: the log-odds of all local alignments, with any number of
        domains, less the cost of placing them. Pairs that fall clearly short are not passed on. Raise `InputError` here
        for a profile that cannot be scored.
        """

    def least_domain_nats(self, job: RescoringJob) -> Array:
        """Return the score that one domain alone needs, where that is less, as several weak ones may add up.

        This tells whether an index finds a profile's pairs reliably, or whether the profile is scanned.
        """
        return self.least_nats(job)

    @abstractmethod
    def rescore(self, job: RescoringJob, pairs: Pairs, sequences: Texts, trials: Array) -> Domains:
        """Return the domains to report in these pairs, whose `queries` are profiles. Threads may call this at once.

        For each pair, `sequences` has the protein's letters, and `trials` the number of pairs that an E-value counts.
        One call has all pairs of the queries that it concerns.
        """
