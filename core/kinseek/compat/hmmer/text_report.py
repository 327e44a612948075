"""This writes the report for one query, laid out as HMMER's is, since many programs parse that."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from kinseek.compat.hmmer.hits import Domain, Entry, Hit, QueryReport
from kinseek.compat.hmmer.tables import scores

_USUAL_WIDTH, _LEAST_DESCRIPTION, _LEAST_BLOCK = 120, 32, 40
_SCORES_WIDTH = 61
_DOMAINS_HEAD = (
    "   #    score  bias  c-Evalue  i-Evalue hmmfrom  hmm to    alifrom  ali to    envfrom  env to     acc",
    " ---   ------ ----- --------- --------- ------- -------    ------- -------    ------- -------    ----",
)


@dataclass(frozen=True)
class TextReport:
    given: Mapping[str, Any]
    """These are the flags, by their names."""
    target_count: int
    target_size: int
    """This counts the residues or the positions of all targets."""

    @property
    def _width(self) -> int | None:
        return None if "notextw" in self.given else self.given.get("textw", _USUAL_WIDTH)

    def _name(self, entry: Entry) -> str:
        return entry.accession if "acc" in self.given and entry.accession else entry.name

    def _description(self, entry: Entry, taken: int) -> str:
        return entry.description[: self._width and max(_LEAST_DESCRIPTION, self._width - taken)]

    def lines(self, report: QueryReport) -> Iterator[str]:
        query, kind = report.query, "model" if report.is_scan else "sequence"
        yield f"Query:       {query.name}  [{'L' if report.is_scan else 'M'}={query.length}]"
        yield from [f"Accession:   {query.accession}"] * bool(query.accession)
        yield from [f"Description: {query.description}"] * bool(query.description)
        yield from self._pairs(report, kind)
        yield from ("", "", f"Domain annotation for each {kind}{' (and alignments)' * ('noali' not in self.given)}:")
        for hit in report.hits:
            yield from self._domains(hit, report.target_of(hit))
        if not report.hits:
            yield from ("", "   [No targets detected that satisfy reporting thresholds]")
        yield from ("", "", *self._statistics(report), "//")

    def _pairs(self, report: QueryReport, kind: str) -> Iterator[str]:
        width = max([8, *(len(self._name(report.target_of(hit))) for hit in report.hits)])
        yield f"Scores for complete sequence{'' if report.is_scan else 's'} (score includes all domains):"
        yield "   --- full sequence ---   --- best 1 domain ---    -#dom-"
        yield f"    E-value  score  bias    E-value  score  bias    exp  N  {kind.title():<{width}} Description"
        yield f"    ------- ------ -----    ------- ------ -----   ---- --  {'-' * 8:<{width}} -----------"
        first_excluded = next((hit for hit in report.hits if not hit.is_included), None)
        for hit in report.hits:
            yield from ["  ------ inclusion threshold ------"] * (hit is first_excluded)
            best, target = hit.best, report.target_of(hit)
            both = scores(best.seqevalue, best.seqbits, best.seqbias), scores(best.evalue, best.bits, best.bias)
            numbers = "".join("  {:>9} {:>6} {:>5}".format(*each) for each in both)
            counts = f"{best.regions.split()[0]:>5} {len(hit.reported):>2}"
            description = self._description(target, width + _SCORES_WIDTH)
            yield f"{numbers}  {counts}  {self._name(target):<{width}}  {description}"
        if not report.hits:
            yield from ("", "   [No hits detected that satisfy reporting thresholds]")

    def _domains(self, hit: Hit, target: Entry) -> Iterator[str]:
        yield f">> {(name := self._name(target))}  {self._description(target, len(name) + 5)}"
        if not hit.reported:
            yield from (
                "   [No individual domains that satisfy reporting thresholds (although complete target did)]",
                "",
            )
            return
        yield from _DOMAINS_HEAD
        for number, (domain, conditional, is_included) in enumerate(hit.reported, 1):
            numbers = f"{domain.bits:6.1f} {domain.bias:5.1f} {conditional:9.2g} {domain.evalue:9.2g}"
            ranges = (
                _range(domain.tstart, domain.tend, hit.profile),
                _range(domain.qstart, domain.qend, hit.protein),
                _range(domain.envstart, domain.envend, hit.protein),
            )
            yield f" {number:3} {'!' if is_included else '?'} {numbers} {' '.join(ranges)} {domain.accuracy}"
        yield ""
        if "noali" in self.given:
            return
        yield "  Alignments for each domain:"
        for number, (domain, conditional, _) in enumerate(hit.reported, 1):
            yield f"  == domain {number}  score: {domain.bits:.1f} bits;  conditional E-value: {conditional:.2g}"
            yield from self._alignment(domain, self._name(hit.profile), hit.protein.name)

    def _alignment(self, domain: Domain, profile: str, protein: str) -> Iterator[str]:
        *annotations, model, middle, letters, probabilities = domain.display.split("\n")
        names, digits = max(len(profile), len(protein)), len(str(max(domain.tend, domain.qend)))
        size = max(_LEAST_BLOCK, self._width - names - 2 * digits - 5) if self._width else len(model)
        indent, position, residue = " " * (names + digits + 4), domain.tstart, domain.qstart
        for start in range(0, len(model), size):
            block = slice(start, start + size)
            positions, residues = len(model[block].replace(".", "")), len(letters[block].replace("-", ""))
            yield from (f"{indent}{line[2:][block]} {line[:2]}" for line in annotations)
            yield f"  {profile:>{names}} {position:{digits}} {model[block]} {position + positions - 1:<{digits}}"
            yield indent + middle[block]
            first, last = (residue, residue + residues - 1) if residues else ("-", "-".rjust(digits))
            yield f"  {protein:>{names}} {first:>{digits}} {letters[block]} {last:<{digits}}"
            yield from (f"{indent}{probabilities[block]} PP", "")
            position, residue = position + positions, residue + residues

    def _statistics(self, report: QueryReport) -> Iterator[str]:
        """HMMER also counts the survivors of its filters, which here see only the pairs that kinseek's let through."""
        units, labels = ["nodes", "residues searched"], ["Query model(s):", "Target sequences:"]
        if report.is_scan:
            units, labels = units[::-1], ["Query sequence(s):", "Target model(s):"]
        of_z = "as set by --Z on cmdline" if "Z" in self.given else "actual number of targets"
        of_domz = "as set by --domZ on cmdline" if "domZ" in self.given else "number of targets reported over threshold"
        yield from ("Internal pipeline statistics summary:", "-" * 37)
        yield f"{labels[0]:<28} {1:15}  ({report.query.length} {units[0]})"
        yield f"{labels[1]:<28} {self.target_count:15}  ({self.target_size} {units[1]})"
        yield f"Initial search space (Z):    {self.given.get('Z', self.target_count):15.0f}  [{of_z}]"
        yield f"Domain search space  (domZ): {report.domain_trials:15.0f}  [{of_domz}]"


def _range(start: int, end: int, entry: Entry) -> str:
    """A bracket shows that the range reaches that end of the profile or the protein."""
    return f"{start:7} {end:7} {'[' if start == 1 else '.'}{']' if end == entry.length else '.'}"
