"""This rescorer has pyhmmer find and score the domains, and applies HMMER's thresholds to them."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kinseek import InputError, OptionError
from kinseek.jit import Array
from kinseek.plugin import Domains, Option, Pairs, Records, Rescorer, RescoringJob, Texts, split_by_size

_CUTOFFS = {
    "cut_ga": "Report what reaches each profile's gathering cutoffs, GA.",
    "cut_tc": "Report what reaches its trusted cutoffs, TC.",
    "cut_nc": "Report what reaches its noise cutoffs, NC.",
}
_FILTERS = {"F1": (0.02, "ungapped"), "F2": (1e-3, "Viterbi"), "F3": (1e-5, "Forward")}
# HMMER's null model of proteins, from Swiss-Prot 50.8, per ten thousand.
_BACKGROUND = (788, 152, 535, 668, 397, 695, 229, 590, 594, 964, 238, 414, 483, 396, 541, 683, 541, 673, 114, 304)
INCLUDED_EVALUE = 0.01
"""Where only the sequence has a threshold, a domain other than its best needs this E-value."""
_SCORES = ("seqbits", "seqevalue", "seqbias", "bias", "cevalue")
_DETAILS = ("passes", "regions", "accuracy", "display")
_TASK_CELLS = 20_000_000


def _switch(name: str, text: str) -> Option:
    return Option(name, bool, None, text, is_switch=True, spelling=f"--{name}")


def _number(spelling: str, text: str, minimum: float | None = None) -> Option:
    return Option(spelling.lstrip("-"), float, None, text, spelling=spelling, minimum=minimum)


_THRESHOLDS = (
    *(_switch(name, text) for name, text in _CUTOFFS.items()),
    Option("thresholds", str, None, "A table with the bits that each profile needs, such as KOfam's ko_list."),
    _number("-T", "The least bits of a sequence, which count all its domains."),
    _number("--domT", "The least bits of a domain."),
    Option("seq_evalue", float, None, "The highest E-value of a sequence, which is HMMER's -E.", minimum=0),
)


class _Limits(NamedTuple):
    """Each of these has a value for each profile."""

    sequence_bits: Array
    """This is -inf where there is no such threshold, and inf for a profile that is never reported."""
    domain_bits: Array
    definitions: Array
    locations: Array
    """The P-value of some bits is exp(-slope * (bits - location))."""
    slopes: Array

    def pvalues(self, profiles: Array, bits: Array) -> Array:
        return np.exp(-self.slopes[profiles] * (bits - self.locations[profiles]).clip(0))

    def bits_at(self, pvalue: float) -> Array:
        if pvalue >= 1:
            return np.full(len(self.slopes), -np.inf)
        return self.locations - math.log(max(pvalue, 1e-300)) / self.slopes


class HmmerRescorer(Rescorer):
    """HMMER's own scores, domains and cutoffs, by pyhmmer. Needs the extra hmmer."""

    name = "hmmer"
    priority = -1
    longest_sequence = 100_000
    keeps_final_stops = True
    background = _BACKGROUND
    own_columns = (*_SCORES, "definition", *_DETAILS)
    threshold_options = _THRESHOLDS
    options = (
        *_THRESHOLDS,
        _number("-Z", "Compute E-values for this many targets.  [default: their number]", 1e-300),
        _number("--domZ", "Compute cevalue for this many targets.  [default: those that the query hits]", 1e-300),
        *(
            _number(f"--{name}", f"The P-value that passes HMMER's {score} filter.  [default: {value}]", 0)
            for name, (value, score) in _FILTERS.items()
        ),
        _switch("nobias", "Turn off HMMER's filter of biased composition."),
        _switch("nonull2", "Turn off HMMER's correction of the bits for biased composition."),
        Option("hmmer_seed", int, 42, "The seed with which HMMER samples alignments.", minimum=0, maximum=2**31 - 1),
        Option("hmmer_details", bool, False, "Give every domain of a sequence that passes, and all HMMER says of it."),
    )
    thresholds: str | None
    T: float | None
    domT: float | None
    seq_evalue: float | None
    Z: float | None
    domZ: float | None
    nobias: bool | None
    nonull2: bool | None
    hmmer_seed: int
    hmmer_details: bool

    def __init__(self, **values: Any) -> None:
        from kinseek_alphabets.hmmer import scoring, thresholds

        super().__init__(**values)
        chosen = [name for name in _CUTOFFS if getattr(self, name)]
        if len(chosen) > 1:
            raise OptionError(f"--{chosen[0]} and --{chosen[1]} cannot be combined")
        if (chosen or self.thresholds) and (self.T, self.domT) != (None, None):
            raise OptionError("-T and --domT cannot be combined with cutoffs or --thresholds")
        self._cutoff = chosen[0] if chosen else None
        given = {name: value for name in _FILTERS if (value := getattr(self, name)) is not None}
        self._filters = {name: given.get(name, usual) for name, (usual, _) in _FILTERS.items()}
        scoring.load_pyhmmer()
        self._table = thresholds.read_thresholds(self.thresholds) if self.thresholds else None

    @classmethod
    def defaults_for(cls, profiles: Records) -> Mapping[str, Any] | None:
        from kinseek_alphabets.hmmer import model

        has_model = model.has_model(profiles)
        if not has_model.all():  # One profile must not change the scale of all others unnoticed, so it is refused.
            return {} if has_model.any() else None
        return {"cut_ga": True} if (model.summaries(profiles)["cutoffs"][:, 0] != model.UNSET).all() else {}

    def column_names(self) -> Sequence[str]:
        has_definitions = any(row.definition for row in (self._table or {}).values())
        return [*_SCORES, *["definition"] * has_definitions, *_DETAILS * self.hmmer_details]

    def _limits(self, job: RescoringJob) -> _Limits:
        from kinseek_alphabets.hmmer import model

        profiles = job.profiles

        def refuse(is_lacking: Array, cause: str) -> None:
            if is_lacking.any():
                name = profiles.headers.first_words(np.flatnonzero(is_lacking)[:1])[0]
                raise InputError(f"{job.source}, record {name}: {cause}")

        advice = "HMMER's scores need a HMMER file of proteins, or a database made of one by kinseek 0.3 or later"
        otherwise = "--rescorer none gives kinseek's own scores"
        refuse(~model.has_model(profiles), f"is no model of HMMER's; {advice}, and {otherwise}")
        summaries = model.summaries(profiles)
        cause = f"has no STATS lines as of HMMER3/b, which E-values need; hmmconvert updates old files, and {otherwise}"
        refuse((summaries["statistics"] == model.UNSET).any(axis=(1, 2)), cause)
        bits = np.tile([-np.inf if value is None else value for value in (self.T, self.domT)], (len(profiles), 1))
        definitions, lack_one = np.full(len(profiles), "", object), np.ones(len(profiles), bool)
        if self._table:
            rows = self._rows_of_table(profiles)
            if not (any(rows) or job.profiles_are_queries):  # Queries come in batches, of which one may have none.
                raise InputError(f"{self.thresholds}: lists none of the profiles of {job.source}")
            definitions[:] = [row.definition if row else "" for row in rows]
            bits = np.array([row[:2] if row else (np.nan, np.nan) for row in rows])
            lack_one = np.isnan(bits).all(axis=1)
            bits = np.where(lack_one[:, None], np.inf, np.nan_to_num(bits, nan=-np.inf))
        if self._cutoff:
            cutoffs = summaries["cutoffs"][:, list(_CUTOFFS).index(self._cutoff)]
            cause = f"has no {self._cutoff[-2:].upper()} line, which --{self._cutoff} needs"
            refuse(lack_one & (cutoffs == model.UNSET).any(axis=1), cause)
            bits[lack_one] = cutoffs[lack_one]
        locations, slopes = summaries["statistics"][:, model.STATISTICS.index("FORWARD")].astype(float).T
        return _Limits(bits[:, 0], bits[:, 1], definitions, locations, slopes)

    def _rows_of_table(self, profiles: Records) -> list[Any]:
        """Return each profile's row, by its name, its accession, or that without the version; or else None."""
        table = self._table or {}
        names = zip(profiles.headers.first_words(), profiles.labels["accession"].first_words(), strict=True)
        return [table.get(name) or table.get(own) or table.get(own.partition(".")[0]) for name, own in names]

    def least_nats(self, job: RescoringJob) -> Array:
        limits, trials = self._limits(job), self.Z or job.least_trials
        evalue = min(job.evalue, math.inf if self.seq_evalue is None else self.seq_evalue)
        of_filter = limits.bits_at(self._filters["F3"])
        of_domain = limits.domain_bits if not self.hmmer_details else limits.sequence_bits
        # The filter's score is against a second null model, which can fit a sequence worse than the first.
        needed = [limits.sequence_bits, of_domain, limits.bits_at(evalue / trials), of_filter - 1]
        return math.log(2) * np.max(needed, axis=0)

    def least_domain_nats(self, job: RescoringJob) -> Array:
        limits = self._limits(job)
        of_evalue = limits.bits_at(job.evalue / (self.Z or job.least_trials))
        return math.log(2) * np.maximum(limits.domain_bits, of_evalue)

    def rescore(self, job: RescoringJob, pairs: Pairs, sequences: Texts, trials: Array) -> Domains:
        from kinseek_alphabets.hmmer import scoring

        options = {**self._filters, "bias_filter": not self.nobias, "null2": not self.nonull2, "seed": self.hmmer_seed}
        score = partial(
            scoring.score_pairs, job.profiles, sequences, pairs, options=options, with_details=self.hmmer_details
        )
        cells = np.diff(job.profiles.offsets)[pairs.queries] * np.diff(sequences.offsets)
        parts = job.workers.map(score, split_by_size(np.arange(len(pairs)), cells, _TASK_CELLS) or [cells])
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        limits, owners = self._limits(job), columns["pair"].astype(np.int64)
        profiles, trials = pairs.queries[owners], np.full(len(owners), self.Z) if self.Z else trials[owners]
        columns["pvalue"] = limits.pvalues(profiles, columns["bits"])
        columns["evalue"] = columns["pvalue"] * trials
        columns["seqevalue"] = limits.pvalues(profiles, columns["seqbits"]) * trials
        columns["definition"] = limits.definitions[profiles]
        sequence_passes = columns["seqbits"] >= limits.sequence_bits[profiles]
        if self.seq_evalue is not None:
            sequence_passes &= columns["seqevalue"] <= self.seq_evalue
        columns["passes"] = self._domain_passes(columns, owners, limits.domain_bits[profiles], job)
        columns["passes"] &= columns["is_distinct"] > 0
        queries = (pairs.queries if job.profiles_are_queries else pairs.targets)[owners]
        if not self.hmmer_details and self._table:  # There, a threshold for domains is that of the sequence too.
            sequence_passes &= np.isin(owners, owners[columns["passes"]])
        columns["cevalue"] = columns["pvalue"] * (self.domZ or _targets_hit(queries, owners, sequence_passes))
        kept = sequence_passes & (columns["passes"] | self.hmmer_details)
        columns = {name: values[kept] for name, values in columns.items()}
        return Domains(
            alignments=scoring.alignments_of(columns),
            envelopes=np.column_stack([columns["env_from"] - 1, columns["env_to"]]).astype(np.int64),
            bits=columns["bits"],
            evalues=columns["evalue"],
            columns={name: columns[name] for name in self.column_names()},
        )

    def _domain_passes(
        self, columns: Mapping[str, Array], owners: Array, least_bits: Array, job: RescoringJob
    ) -> Array:
        if job.evalue < math.inf or not any(getattr(self, option.name) is not None for option in _THRESHOLDS):
            return (columns["bits"] >= least_bits) & (columns["evalue"] <= job.evalue)
        best_bits = np.full(owners.max(initial=0) + 1, -np.inf)
        np.maximum.at(best_bits, owners, columns["bits"])
        is_included = (columns["bits"] == best_bits[owners]) | (columns["evalue"] <= INCLUDED_EVALUE)
        return np.where(least_bits > -np.inf, columns["bits"] >= least_bits, is_included)


def _targets_hit(queries: Array, owners: Array, passes: Array) -> Array:
    """Return, for each domain, how many pairs of its query pass. `owners` has the pair of each domain."""
    firsts = np.unique(owners[passes], return_index=True)[1]
    return np.bincount(queries[passes][firsts], minlength=queries.max(initial=0) + 1)[queries]
