"""These functions read a request in the protocol of ColabFold's server, and make the archive that answers it."""

import io
import re
import tarfile
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

from xopen import xopen

from kinseek.base.errors import InputError, OptionError
from kinseek.base.report import Report
from kinseek.workflows.msa import layout
from kinseek.workflows.msa.chains import LONGEST_CHAIN, ChainAligner, ChainRows, Wanted
from kinseek.workflows.msa.rows import Rows
from kinseek.workflows.msa.templates import Templates

MOST_SEQUENCES, MOST_TEMPLATES = 1000, 200
_UNSUPPORTED_WORDS = re.compile(r"m8output|taxonomy|taxonomyreport|pairwise|pairfilterprox(_\d+)?")
_WORDS = {"msa": {"env", "nofilter", "notemplates"}, "pair": {"pairgreedy", "paircomplete"}}
"""These are the words of `mode` that change an answer."""
_COMPRESSION = 1


class MsaJob(NamedTuple):
    route: str
    """This is msa or pair."""
    words: Sequence[str]
    queries: Sequence[Sequence[str]]
    """Each is a name and a sequence."""


def parse_job(route: str, text: str, mode: str) -> MsaJob:
    """Check a request. Nothing in a sequence is passed over, as a client counts on a column for each of its letters."""
    words = set(mode.split("-"))
    if unsupported := sorted(filter(_UNSUPPORTED_WORDS.fullmatch, words)):
        raise OptionError(f"this server lacks the mode {unsupported[0]}")
    if route == "pair" and _WORDS[route] <= words:
        raise OptionError("the mode names both pairgreedy and paircomplete")
    start, *entries = re.split(r"(?:^|[\r\n])>", text.removeprefix("\ufeff").strip())
    if start or not entries:
        raise InputError("q must be FASTA, which starts with '>'")
    if len(entries) > MOST_SEQUENCES:
        raise InputError(f"q has more sequences than the server's limit of {MOST_SEQUENCES:,}")
    queries = []
    for number, entry in enumerate(entries, layout.FIRST_NUMBER):
        header, *lines = re.split(r"[\r\n]", entry)
        name = "".join(filter(str.isprintable, "".join(header.split()[:1])))[:200] or str(number)
        sequence = "".join("".join(lines).split())
        if foreign := re.search(r"[^A-Za-z]", sequence):
            raise InputError(f"q, record {name}: {foreign[0]!r} is not a residue")
        if not 0 < len(sequence) <= LONGEST_CHAIN:
            raise InputError(f"q, record {name}: has {len(sequence):,} residues, but must have 1 to {LONGEST_CHAIN:,}")
        queries.append((name, sequence.upper()))
    return MsaJob(route, sorted(words & _WORDS[route]), queries)


def write_archive(files: Iterable[tuple[str, bytes]], stream: BinaryIO) -> None:
    with (
        xopen(stream, "wb", compresslevel=_COMPRESSION, threads=0, format="gz") as packed,
        tarfile.open(fileobj=packed, mode="w|") as archive,
    ):
        for name, content in files:
            member = tarfile.TarInfo(name)
            member.size, member.mtime = len(content), int(time.time())
            archive.addfile(member, io.BytesIO(content))


def job_files(job: MsaJob, aligner: ChainAligner) -> Iterator[tuple[str, bytes]]:
    """Run the job, and yield the name and the content of each file of its archive."""
    names, sequences = ([query[place].encode() for query in job.queries] for place in (0, 1))
    is_pair, has_templates = job.route == "pair", "notemplates" not in job.words
    wanted = Wanted(
        not is_pair, is_pair, "env" in job.words, has_templates and not is_pair, "nofilter" not in job.words
    )
    report, pairing = Report(), "complete" if "paircomplete" in job.words else "greedy"
    if is_pair and pairing == "greedy" and len(sequences) == 1:
        # Chai asks this for a homodimer. A species is paired only if two chains have it, so no search could add a row.
        found = {sequences[0]: ChainRows(sequences[0])}
    else:
        found = {chain.sequence: chain for chain in aligner.align(dict.fromkeys(sequences, wanted), report)}
    chains = [found[sequence] for sequence in sequences]

    def blocks(rows: Iterable[Rows]) -> bytes:
        parts = zip(map(layout.query_row, names, chains), rows, strict=True)
        return b"".join(query.as_a3m() + hits.as_a3m() + b"\0" for query, hits in parts)

    if is_pair:
        report.warn("unpaired_complexes", not aligner.has_taxonomy, layout.NO_TAXONOMY)
        yield "pair.a3m", blocks(layout.paired_rows(chains, pairing))
    else:
        yield "uniref.a3m", blocks(chain.unpaired for chain in chains)
        if wanted.env:
            yield "bfd.mgnify30.metaeuk30.smag30.a3m", blocks(chain.env for chain in chains)
        if has_templates:
            yield "pdb70.m8", b"".join(map(layout.template_table, names, chains))
    if report.warnings:
        yield "warnings.txt", "".join(f"{line}\n" for line in report.warnings).encode()


def template_files(listed: str, templates: Templates) -> Iterator[tuple[str, bytes]]:
    """Yield the files for these names, separated by commas: a database for HHsearch, and the structures."""
    if len(names := sorted(set(filter(None, listed.split(","))))) > MOST_TEMPLATES:
        raise InputError(f"more templates are named than the server's limit of {MOST_TEMPLATES}")
    if absent := [name for name in names if name not in templates.index_of]:
        raise InputError(f"there is no template {absent[0][:100]!r}")
    data, index = b"", b""
    for name in names:
        entry = b">%b\n%b\n\0" % (name.encode(), templates.sequence(name))
        data, index = data + entry, index + b"%b\t%d\t%d\n" % (name.encode(), len(data), len(entry))
    yield "pdb70_a3m.ffdata", data
    yield "pdb70_a3m.ffindex", index
    yield from templates.files(names)
