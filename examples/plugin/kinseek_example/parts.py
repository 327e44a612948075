"""A plugin of each kind but the alphabet, each as small as can be of use."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, BinaryIO, ClassVar

import numpy as np

from kinseek import InputError
from kinseek.jit import Array
from kinseek.plugin import (
    Aligner,
    Alignments,
    Backend,
    Domains,
    GapCosts,
    HitTable,
    Hmm,
    Kernels,
    Option,
    Output,
    Pairs,
    Prefilter,
    Preset,
    ProfileModel,
    Profiles,
    Reader,
    Records,
    Rescorer,
    RescoringJob,
    SearchContext,
    Segments,
    Source,
    Texts,
    Track,
    Workers,
)
from kinseek_alphabets import AMINO_ACIDS
from kinseek_backends import CpuBackend

_ROW = re.compile(rb"(\S+)\t([A-Za-z]+)\s*")


class TableReader(Reader):
    """A line `id<TAB>sequence`, and then such a line for each record."""

    name = "table"

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(b"id\tsequence")

    def read(self, source: Source) -> Iterator[Records]:
        rows = []
        for number, line in enumerate(source.read().splitlines()[1:], 2):
            if row := _ROW.fullmatch(line):
                rows.append((row[1].decode(errors="replace"), row[2].decode().upper()))
            elif line.strip():
                raise InputError(f"{source.name}, line {number}: expected an id, a tab and a sequence")
        letters = Texts.of(sequence for _, sequence in rows)
        yield Records(Texts.of(name for name, _ in rows), letters.offsets, {"sequence": letters.data})


class LoopModel(ProfileModel):
    """The matrix's own probabilities, with gaps that are likelier after the residues of loops."""

    name = "loops"

    def predict(self, queries: Segments, track: Track) -> Hmm:
        codes, real = queries.codes[0], track.frequencies > 0
        logits = track.scores[codes][:, real] * track.nats_per_score + np.log(track.frequencies[real])
        opening = np.where(np.isin(track.decode(codes), list(b"DGNPS")), 0.04, 0.015)
        return Hmm(logits, np.column_stack([opening, opening, np.full((len(codes), 2), 0.7)]))


class LengthPrefilter(Prefilter):
    """The targets nearest to the query in length."""

    name = "length"
    options = (Option("length_ratio", float, 0.7, "The least ratio of the two lengths.", minimum=0, maximum=1),)
    length_ratio: float

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        pairs = Pairs.all(len(profiles), len(context.targets))
        ratios = profiles.lengths[pairs.queries] / context.targets.lengths[pairs.targets]
        ratios = np.minimum(ratios, 1 / ratios)
        order = np.lexsort((-ratios, pairs.queries))
        pairs = pairs.take(order[ratios[order] >= self.length_ratio])
        return pairs.take(np.flatnonzero(pairs.places() < context.max_seqs))


class TrimmingAligner(Aligner):
    """Leaves out the start of each query, such as a tag or a signal peptide."""

    name = "trimming"
    options = (Option("skip_start", int, 20, "Query residues to leave out.", minimum=0),)
    skip_start: int

    def align(self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext) -> Alignments:
        lengths, target_lengths = profiles.lengths[pairs.queries], context.targets.lengths[pairs.targets]
        boxes = np.column_stack([np.minimum(self.skip_start, lengths - 1), lengths, 0 * lengths, target_lengths])
        return context.align_within(profiles, pairs, boxes, min_scores)


class DiagonalRescorer(Rescorer):
    """Report the best place of a whole profile in a protein, without gaps, as for a motif."""

    name = "motif"
    options = threshold_options = (Option("motif_bits", float, 0.0, "The least bits of a whole motif."),)
    own_columns = ("runner_up_bits",)
    motif_bits: float

    def least_nats(self, job: RescoringJob) -> Array:
        return np.full(len(job.profiles), -np.inf)  # The core's Forward score is on another scale, and cannot help.

    def rescore(self, job: RescoringJob, pairs: Pairs, sequences: Texts, trials: Array) -> Domains:
        offsets, rows = job.profiles.offsets, []
        for pair, profile in enumerate(pairs.queries.tolist()):
            bits = job.profiles.fields["scores.aa"][offsets[profile] : offsets[profile + 1]] / 8
            codes = AMINO_ACIDS.encode(sequences.data[sequences.offsets[pair] : sequences.offsets[pair + 1]])
            if len(codes) >= len(bits):
                windows = np.lib.stride_tricks.sliding_window_view(codes, len(bits))
                sums = bits[np.arange(len(bits)), windows].sum(axis=1)
                runner_up, best = np.sort(np.append(sums, -np.inf))[-2:]
                rows += [(pair, len(bits), sums.argmax(), len(sums), best, runner_up)] * bool(best >= self.motif_bits)
        table = np.array(rows).reshape(-1, 6).T
        (chosen, lengths, starts, places), (best, runner_up) = table[:4].astype(np.int64), table[4:]
        boxes = np.column_stack([0 * lengths, lengths, starts, starts + lengths])
        runs = (lengths << 2 | Alignments.MATCH).astype(np.uint32)
        return Domains(
            alignments=Alignments(chosen, 0 * chosen, boxes, runs, np.arange(len(chosen) + 1)),
            bits=best,
            evalues=trials[chosen] * places * 2.0**-best,
            columns={"runner_up_bits": runner_up},
        )


class CountingBackend(Backend):
    """The CPU's kernels, with each call logged."""

    name = "counting"

    def load(self, targets: Segments, tracks: Sequence[Track], workers: Workers) -> Kernels:
        return _LoggedKernels(CpuBackend().load(targets, tracks, workers))


class _LoggedKernels(Kernels):
    def __init__(self, kernels: Kernels) -> None:
        self._kernels, self._log = kernels, logging.getLogger("kinseek")

    def top_gapless(self, profiles: Profiles, *, bonuses: Array, keep: int, min_score: int, masked: bool) -> Pairs:
        self._log.info("scanning for %d queries", len(profiles))
        return self._kernels.top_gapless(profiles, bonuses=bonuses, keep=keep, min_score=min_score, masked=masked)

    def score(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts) -> Array:
        self._log.info("scoring %d pairs", len(pairs))
        return self._kernels.score(profiles, pairs, gaps)

    def align(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts, min_scores: Array) -> Alignments:
        self._log.info("aligning %d pairs", len(pairs))
        return self._kernels.align(profiles, pairs, gaps, min_scores)


class BedOutput(Output):
    """BED: where each query lies in its targets."""

    name = "bed"

    def needed_columns(self) -> Sequence[str]:
        return ("target", "tstart", "tend", "query", "bits", "qframe", "tframe")

    def write(self, hits: HitTable, stream: BinaryIO) -> None:
        for target, start, end, query, bits, qframe, tframe in zip(
            *map(hits.column, self.needed_columns()), strict=True
        ):
            strand = "+" if (qframe < 0) == (tframe < 0) else "-"
            place = f"{target}\t{min(start, end) - 1}\t{max(start, end)}"
            stream.write(f"{place}\t{query}\t{min(bits, 1000):.0f}\t{strand}\n".encode())


class WholeProteins(Preset):
    """For relatives of about the query's length."""

    name = "whole"
    values: ClassVar[Mapping[str, Any]] = {"prefilter": LengthPrefilter.name, "length_ratio": 0.9, "coverage": 0.8}
