"""These types hold what HMMER reports of one query, and `report_of` decides what that is, by HMMER's rules."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

from kinseek.compat.hmmer.flags import CUTOFFS

REPORTED_EVALUE, INCLUDED_EVALUE = 10.0, 0.01


class Entry(NamedTuple):
    """This is a profile or a protein."""

    name: str
    accession: str
    description: str
    length: int


class Domain(NamedTuple):
    """The fields are the columns of a search with the proteins as its queries. E-values are for the job's Z."""

    qindex: int
    tindex: int
    envstart: int
    envend: int
    qstart: int
    qend: int
    tstart: int
    tend: int
    seqevalue: float
    seqbits: float
    seqbias: float
    evalue: float
    bits: float
    bias: float
    passes: bool
    """This is false if it misses its profile's cutoff, or is aligned just as a better one."""
    regions: str
    """These are five numbers of its pair: the expected domains, the regions, those split, overlaps, and envelopes."""
    accuracy: str
    display: str = ""


class ReportedDomain(NamedTuple):
    domain: Domain
    conditional_evalue: float
    is_included: bool


class Hit(NamedTuple):
    """This is a reported pair."""

    profile: Entry
    protein: Entry
    best: Domain
    domain_count: int
    reported: list[ReportedDomain]
    is_included: bool


@dataclass(frozen=True)
class QueryReport:
    query: Entry
    is_scan: bool
    """This is true if the query is a protein."""
    hits: list[Hit]
    domain_trials: float
    """This is HMMER's domZ."""

    def target_of(self, hit: Hit) -> Entry:
        return hit.profile if self.is_scan else hit.protein


def report_of(
    query: Entry,
    is_scan: bool,
    domains: Iterable[Domain],
    targets: Mapping[int, Entry] | list[Entry],
    given: Mapping[str, Any],
    trials: float,
) -> QueryReport:
    """Make the report from all domains of a query's pairs that reach the threshold for reporting."""
    by_cutoffs = any(name in given for name in CUTOFFS)

    def reaches(kind: str, bits: float, evalue: float) -> bool:
        """`kind` is what the flags of the threshold have before their E or T."""
        usual = INCLUDED_EVALUE if kind.startswith("inc") else REPORTED_EVALUE
        return by_cutoffs or (
            bits >= given[f"{kind}T"] if f"{kind}T" in given else evalue <= given.get(f"{kind}E", usual)
        )

    pairs = [list(own) for _, own in groupby(sorted(domains), lambda each: (each.qindex, each.tindex))]
    domain_trials, hits = given.get("domZ", len(pairs)), []
    for own in pairs:
        best, reported = max(own, key=lambda each: each.bits), []
        is_included = reaches("inc", best.seqbits, best.seqevalue)
        for domain in own:
            conditional = domain.evalue / trials * domain_trials
            if domain.passes and reaches("dom", domain.bits, conditional):
                includes = is_included and reaches("incdom", domain.bits, conditional)
                reported.append(ReportedDomain(domain, conditional, includes))
        profile, protein = (targets[best.tindex], query) if is_scan else (query, targets[best.qindex])
        hits.append(Hit(profile, protein, best, len(own), reported, is_included))
    report, by_bits = QueryReport(query, is_scan, hits, domain_trials), by_cutoffs or "incT" in given
    hits.sort(key=lambda hit: (0 if by_bits else hit.best.seqevalue, -hit.best.seqbits, report.target_of(hit).name))
    return report
