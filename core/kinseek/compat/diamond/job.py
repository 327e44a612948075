"""A `Job` is a command line of blastp or blastx. It becomes a search, DIAMOND's rules for its hits, and an output."""

import contextlib
import gzip
import math
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kinseek.api.database import is_dmnd
from kinseek.api.session import search_once
from kinseek.base.errors import KinseekError, OptionError
from kinseek.base.output_files import STDOUT, check_outputs, is_device
from kinseek.base.report import log
from kinseek.compat.diamond import databases, outputs, residue_checks
from kinseek.compat.diamond.culling import Culling
from kinseek.compat.diamond.flags import MODES, MODES_FOR_SMALL_DATABASES, STRANDS
from kinseek.config.resolving import resolve_settings
from kinseek.console.framework import log_stages, progress
from kinseek.engine.batches import BatchResult
from kinseek.engine.pipeline import Pipeline
from kinseek.plugin import GapCosts, Output
from kinseek.scoring import diamond_scale
from kinseek.store import copies

_CANDIDATES, _CANDIDATES_WITHOUT_LIMIT = 300, 5000
_TOP_MARGIN, _IDENTITY_MARGIN, _FURTHER_TARGETS = 10, 10, 3
"""kinseek's own limits are this much wider, as DIAMOND's scores and alignments decide in the end."""
_HITS_PER_TARGET, _HITS_PER_CLOSE_TARGET = 2.5, 1.5
"""This many hits are aligned for each of -k. A prefilter ranks close relatives better than distant ones."""
_MODES_FOR_CLOSE_TARGETS = (None, "faster", "fast", "default")
_FEWEST_HITS = 16
"""DIAMOND's masks can halve a score, so that its best target is not among kinseek's first few."""
_SUFFIXES = {"0": "", "1": ".gz", "zstd": ".zst"}
_USUAL_QUERY_LENGTH = 1000
_WORDS = {
    "--translation-table": "--query-gencode",
    "--taxon-list": "--taxonlist or --taxon-exclude",
    "--target-type is protein": "the database must be proteins",
    "`kinseek createdb --taxdump`": "`makedb --taxonmap --taxonnodes`",
}


@dataclass(frozen=True, kw_only=True)
class Job:
    """Beside the first three, these are the flags."""

    program: str
    release: str
    words: Sequence[str]
    db: str
    query: str
    out: str
    threads: int | None
    no_auto_append: bool
    ignore_warnings: bool
    outfmt: str
    header: str | None
    unal: str | None
    compress: str
    evalue: float
    min_score: float
    dbsize: int
    max_target_seqs: int
    top: float | None
    max_hsps: int
    identity: float
    query_cover: float
    subject_cover: float
    no_self_hits: bool
    taxonlist: str | None
    taxon_exclude: str | None
    mode: str | None
    matrix: str
    gapopen: int
    gapextend: int
    masking: str
    comp_based_stats: int
    strand: str
    query_gencode: int | None
    min_orf: int | None
    frameshift: int | None
    range_culling: bool
    long_reads: bool

    @property
    def is_translated(self) -> bool:
        return self.program == "blastx"

    @property
    def gaps(self) -> GapCosts:
        """DIAMOND charges --gapopen for a gap, and --gapextend for each of its residues, the first included."""
        known = diamond_scale.known_parameters()
        if self.matrix.upper() not in known:
            raise OptionError(f"--matrix is {self.matrix!r}, but must be one of {', '.join(known)}")
        usual, *_ = allowed = list(known[self.matrix.upper()])
        extend = usual.extend if self.gapextend == -1 else self.gapextend
        gaps = GapCosts((usual.open - usual.extend if self.gapopen == -1 else self.gapopen) + extend, extend)
        if gaps not in allowed:
            listed = ", ".join(f"{each.open - each.extend} and {each.extend}" for each in allowed)
            raise OptionError(f"with {self.matrix}, --gapopen and --gapextend must be {listed}")
        return gaps

    @property
    def gumbel(self) -> diamond_scale.Gumbel:
        gaps = self.gaps
        return diamond_scale.known_parameters()[self.matrix.upper()][gaps]

    @property
    def output_path(self) -> str:
        suffix = _SUFFIXES[self.compress]
        if (
            suffix
            and self.out != STDOUT
            and (self.no_auto_append or is_device(self.out))
            and not self.out.endswith(suffix)
        ):
            raise OptionError(f"--compress needs an output whose name can end in {suffix}")
        if self.out == STDOUT and self.compress == "zstd":
            raise OptionError("--compress zstd needs --out")
        return self.out if self.out == STDOUT else self.out.removesuffix(suffix) + suffix


def run(job: Job) -> None:
    job = _with_implied_flags(job)
    path = databases.path_of(job.db, job.no_auto_append)
    check_outputs([job.output_path], [job.query, path])
    output = _output(job)
    try:
        _search(job, path, output)
    except OptionError as error:
        raise OptionError(_in_diamonds_words(str(error))) from error
    except KinseekError as error:
        # A cache may be damaged or deleted while it is used. A failed search has left nothing, except in a pipe.
        if not copies.blame(error) or any(each == STDOUT or is_device(each) for each in (job.out, job.query)):
            raise
        log.warning("%s; starting again", error)
        _search(job, path, output)


def _in_diamonds_words(message: str) -> str:
    for own, diamonds in _WORDS.items():
        message = message.replace(own, diamonds)
    return re.sub(r"\.kinseek-[0-9a-f]{16}\.h5", "", message)


def _with_implied_flags(job: Job) -> Job:
    if job.long_reads:
        job = replace(job, range_culling=True, top=10 if job.top is None else job.top, frameshift=job.frameshift or 15)
    if job.outfmt.strip() == "102" and job.top is None:
        job = replace(job, top=10)
    if job.frameshift and not job.is_translated:
        raise OptionError("--frameshift needs blastx, as in DIAMOND")
    if job.range_culling and not job.frameshift:
        raise OptionError("--range-culling needs --frameshift, as in DIAMOND")
    if job.comp_based_stats > 1:
        log.warning("--comp-based-stats %d is run as 1: kinseek adjusts no matrices", job.comp_based_stats)
    return replace(job, comp_based_stats=0) if job.frameshift else job


def _output(job: Job) -> Output:
    number, *fields = job.outfmt.split() or [""]
    if number in ("6", "tab"):
        return outputs.TableOutput(
            fields, job.unal == "1", outputs.header_lines(job.header, fields, job.release, job.words)
        )
    if fields or job.header not in (None, "0"):
        raise OptionError("fields and --header need --outfmt 6")
    if number == "102":
        return outputs.TaxonOutput(job.unal != "0")
    if number in ("5", "xml"):
        facts = job.program, job.release, job.db, job.matrix.lower(), job.gaps, job.evalue, job.gumbel
        return outputs.XmlOutput(outputs.XmlFacts(*facts), job.unal != "0")
    raise OptionError(f"kinseek lacks --outfmt {number}; `kinseek search --format` has other formats")


def _search(job: Job, path: str, output: Output) -> None:
    options = _search_options(job)
    targets = databases.stored_form(path, job.threads or None, MODES[job.mode or "default"])
    options |= (MODES_FOR_SMALL_DATABASES if databases.is_small(targets) else MODES)[job.mode or "default"]
    options["evalue"] = _own_evalue(job, databases.residue_estimate(targets))
    culling = Culling(
        realigns=job.max_hsps == 1 and not job.frameshift,
        lacks_rare_letters=is_dmnd(path),
        gumbel=job.gumbel,
        evalue=math.inf if job.min_score else job.evalue,
        least_bits=job.min_score,
        database_residues=job.dbsize,
        most_targets=job.max_target_seqs,
        most_per_target=job.max_hsps,
        top=job.top,
        identity=job.identity,
        query_cover=job.query_cover,
        target_cover=job.subject_cover,
        drops_self_hits=job.no_self_hits,
        by_range=job.range_culling,
    )

    def check_and_cull(pipeline: Pipeline, result: BatchResult) -> BatchResult:
        queries = result.table.query.encoded
        if not queries.input_indices(np.zeros(1, np.int64))[0] and (job.is_translated or not job.ignore_warnings):
            first = queries.records(0, min(len(queries), residue_checks.SAMPLED_RECORDS))
            (residue_checks.refuse_proteins if job.is_translated else residue_checks.refuse_dna)(job.query, first)
        return culling(pipeline, result)

    results = search_once(resolve_settings(options), job.query, targets, check_and_cull)
    with results, progress(results, job.out), contextlib.ExitStack() as stack:
        destination: Any = job.output_path
        if job.compress == "1" and job.out == STDOUT:
            destination = stack.enter_context(gzip.GzipFile(fileobj=sys.stdout.buffer, mode="wb", mtime=0))
        results.write(destination, format=output)
    log_stages(results.report)


def _own_evalue(job: Job, residues: int) -> float:
    """Return a limit for kinseek's own E-values that keeps what reaches the job's limit on DIAMOND's scale."""
    evalue = job.evalue * residues / (job.dbsize or residues)
    if job.min_score:
        evalue = _USUAL_QUERY_LENGTH * residues * 2.0**-job.min_score
    return max(100 * evalue, math.sqrt(max(evalue, sys.float_info.min)))


def _search_options(job: Job) -> dict[str, Any]:
    # Aligning may stop at -k hits only if each of them will count as a target.
    has_filters = job.identity or job.query_cover or job.subject_cover or job.range_culling
    stops_early = job.max_target_seqs and job.top is None and not has_filters and job.max_hsps == 1
    hits_per_target = _HITS_PER_CLOSE_TARGET if job.mode in _MODES_FOR_CLOSE_TARGETS else _HITS_PER_TARGET
    most_hits = int(job.max_target_seqs * hits_per_target)
    excluded = [f"!{taxid}" for taxid in (job.taxon_exclude or "").split(",") if taxid]
    options: dict[str, Any] = {
        "query_type": "dna" if job.is_translated else "protein",
        "target_type": "protein",
        "final_stops": True,
        "threads": job.threads or None,
        "sub_mat": None if job.matrix.upper() == "BLOSUM62" else job.matrix.upper(),
        "gap_open": job.gaps.open,
        "gap_extend": job.gaps.extend,
        "min_seq_id": max(0, job.identity - _IDENTITY_MARGIN) / 100,
        "mask": job.masking not in ("0", "none"),
        "comp_bias_corr": bool(job.comp_based_stats),
        "per_orf": True,
        "taxon_list": ",".join([*filter(None, [job.taxonlist]), *excluded]) or None,
        "max_accept": max(most_hits + job.no_self_hits + _FURTHER_TARGETS, _FEWEST_HITS) if stops_early else None,
        "max_seqs": max(_CANDIDATES if stops_early else _CANDIDATES_WITHOUT_LIMIT, 2 * job.max_target_seqs),
    }
    if not job.is_translated:
        return options | {"alt_ali": None if job.max_hsps == 1 else (job.max_hsps or 1001) - 1}
    if job.range_culling and job.top is not None and not (job.query_cover or job.subject_cover or job.no_self_hits):
        # This spares the alignment of hopeless targets. The culling then applies `top` on DIAMOND's scale.
        options |= {"range_culling": True, "top": min(job.top + _TOP_MARGIN, 100)}
    return options | {
        "alt_ali": 0 if job.max_hsps == 1 else None,  # A translated search finds all matches by default.
        "through_stops": True,
        "strand": STRANDS[job.strand],
        "translation_table": job.query_gencode,
        "min_length": job.min_orf,
        "frameshift": job.frameshift,
    }
