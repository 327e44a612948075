"""These outputs write the formats of read mappers: SAM and PAF."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import kinseek
from kinseek import OptionError
from kinseek.plugin import HitTable, Output, Overview, reverse_complement
from kinseek_plugins.outputs import frameshifts

REVERSE, UNMAPPED, SECONDARY = 16, 4, 256
_AS_SAM_LETTERS = str.maketrans("U*", "TX")
_AMBIGUOUS = re.compile(r"[^ACGT-]")


def _rows(hits: HitTable, names: Sequence[str]) -> Iterator[Any]:
    return zip(*(hits.column(name).tolist() for name in names), strict=True)


def _query_name(name: str) -> str:
    """Make a name valid in SAM, which allows 254 printable ASCII characters, and no @."""
    return re.sub(r"[^!-?A-~]", "_", name[:254])


def _reference_name(name: str) -> str:
    """Make a name valid in SAM: printable ASCII without backslashes, commas, quotes, brackets, or a leading * or =."""
    return re.sub(r"^[*=]|[^0-9A-Za-z!#$%&*+./:;=?@^_|~-]", "_", name)


def _edit_distances(hits: HitTable, of_nucleotides: bool) -> list[int]:
    """Return NM. Only A, C, G and T can match, so N against N is a difference."""
    distances = hits.column("alnlen") - hits.column("nident")
    if of_nucleotides and hits.queries.letters().data.tobytes().translate(None, b"ACGTU"):
        for row, (query, target) in enumerate(_rows(hits, ("qaln", "taln"))):
            distances[row] += sum(target[code.start()] == code[0] for code in _AMBIGUOUS.finditer(query))
    return distances.tolist()


def _refuse_circular(name: str, overview: Overview) -> None:
    if overview.circular:
        raise OptionError(f"--format {name} cannot hold the hits of --wrapped-scoring, which cross a query's origin")


class SamOutput(Output):
    """SAM, with the targets as references."""

    name = "sam"
    is_stateless = True
    _COLUMNS = (
        "target",
        "qstart",
        "qend",
        "qframe",
        "tstart",
        "tend",
        "tframe",
        "cigar",
        "raw",
        "evalue",
        "frameshifts",
    )

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        _refuse_circular(self.name, overview)
        self._translated = not overview.is_nucleotide
        self._dna_queries = overview.is_nucleotide or "nt" in overview.query_fields
        self._dna_targets = overview.is_nucleotide or "nt" in overview.target_fields
        stream.write(b"@HD\tVN:1.6\tSO:unsorted\tGO:query\n")
        seen: dict[str, str] = {}
        for target, length in overview.targets():
            if (name := _reference_name(target)) in seen:
                cause = "is repeated" if seen[name] == target else f"is how it writes both {seen[name]} and {target}"
                raise OptionError(f"SAM needs distinct target ids, but {name} {cause}")
            seen[name] = target
            stream.write(f"@SQ\tSN:{name}\tLN:{length}\n".encode())
        stream.write(f"@PG\tID:kinseek\tPN:kinseek\tVN:{kinseek.__version__}\n".encode())

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        rows = list(zip(_rows(hits, self._COLUMNS), _edit_distances(hits, not self._translated), strict=True))
        offsets, lines = hits.query_offsets.tolist(), []
        # Against proteins, a translated read is written as its amino acids, since positions count those.
        peptides = hits.column("qaln") if self._dna_queries and not self._dna_targets else None
        for query, (name, letters) in enumerate(
            zip(map(_query_name, hits.query_ids), hits.queries.letters().raw(), strict=True)
        ):
            sequence = (
                letters.decode().translate(_AS_SAM_LETTERS) if self._dna_queries else letters.decode().replace("*", "X")
            )
            if offsets[query] == offsets[query + 1]:
                lines.append(f"{name}\t{UNMAPPED}\t*\t0\t0\t*\t*\t0\t0\t{sequence}\t*\n")
            for row in range(offsets[query], offsets[query + 1]):
                peptide = None if peptides is None else frameshifts.residues_of(peptides[row])
                lines.append(f"{name}\t{self._describe(rows[row], sequence, peptide, row > offsets[query])}\n")
        stream.write("".join(lines).encode())

    def _describe(self, row: Any, sequence: str, peptide: str | None, secondary: bool) -> str:
        (target, qstart, qend, qframe, tstart, tend, tframe, cigar, raw, evalue, shifts), distance = row
        reverse, first, last = (qframe < 0) != (tframe < 0), min(qstart, qend), max(qstart, qend)
        if self._translated and self._dna_targets:
            runs = frameshifts.runs_in_bases(cigar)
            cigar = "".join(runs[::-1] if tframe < 0 else runs)
        elif shifts:
            cigar = "".join(frameshifts.runs_in_residues(cigar))
        if peptide is not None or (self._dna_targets and not self._dna_queries):
            sequence = peptide or "*"
        else:
            # Secondary hits are clipped hard, or a chromosome would be written out once for each.
            clips = [
                f"{length}{'H' if secondary else 'S'}" if length else "" for length in (first - 1, len(sequence) - last)
            ]
            sequence = sequence[first - 1 : last] if secondary else sequence
            sequence = reverse_complement(sequence.encode()).decode() if reverse else sequence
            cigar = cigar.join(clips[::-1] if reverse else clips)
        tags = f"AS:i:{raw}\tZE:Z:{evalue:.3E}"
        if self._translated and (qframe or tframe):
            tags += f"\tZF:i:{qframe}\tZT:i:{tframe}\tZS:i:{qstart}\tZN:i:{qend}" + f"\tZH:i:{shifts}" * (shifts > 0)
        else:
            tags += f"\tNM:i:{distance}"
        flag = REVERSE * reverse | SECONDARY * secondary
        return f"{flag}\t{_reference_name(target)}\t{min(tstart, tend)}\t255\t{cigar}\t*\t0\t0\t{sequence}\t*\t{tags}"


class PafOutput(Output):
    """minimap2's PAF, for DNA against DNA."""

    name = "paf"
    is_stateless = True
    _COLUMNS = (
        "query",
        "qlen",
        "qstart",
        "qend",
        "qframe",
        "target",
        "tlen",
        "tstart",
        "tend",
        "nident",
        "alnlen",
        "raw",
        "cigar",
    )

    def begin(self, stream: BinaryIO, overview: Overview) -> None:
        _refuse_circular(self.name, overview)
        if not overview.is_nucleotide:
            raise OptionError("PAF is for DNA compared as DNA; use --format tab or sam")

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        firsts, distances, lines = set(hits.query_offsets.tolist()), _edit_distances(hits, True), []
        for row, values in enumerate(_rows(hits, self._COLUMNS)):
            query, qlen, qstart, qend, qframe, target, tlen, tstart, tend, identical, columns, raw, cigar = values
            lines.append(
                f"{query}\t{qlen}\t{min(qstart, qend) - 1}\t{max(qstart, qend)}\t{'-' if qframe < 0 else '+'}\t"
                f"{target}\t{tlen}\t{tstart - 1}\t{tend}\t{identical}\t{columns}\t255\t"
                f"tp:A:{'P' if row in firsts else 'S'}\tNM:i:{distances[row]}\tAS:i:{raw}\tcg:Z:{cigar}\n"
            )
        stream.write("".join(lines).encode())
