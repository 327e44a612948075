"""`align` aligns one pair of sequences or structures."""

import contextlib
import math
import os
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from kinseek.api.hit_sources import SearchFacts
from kinseek.api.hits import HIT_FIELDS, Hit, query_results
from kinseek.api.inputs import SearchInput, open_input
from kinseek.api.internals import assembled, copied_as
from kinseek.api.keywords import PairOptions
from kinseek.api.session import SearchSession
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.errors import InputError, OptionError
from kinseek.base.report import Report, StageTimer
from kinseek.base.residue_types import guess_sequence_field
from kinseek.config.choosing import resolve_plugin
from kinseek.config.option_sets import ALIGN_DEFAULTS, pair_options
from kinseek.config.resolving import resolve_settings
from kinseek.engine.batches import QueryBatch
from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import Table
from kinseek.engine.pipeline import Pipeline
from kinseek.engine.refining import global_alignment
from kinseek.engine.variants.profile_targets import ProfileTargetPipeline
from kinseek.execution.runtime import Runtime
from kinseek.io.objects import is_structure_text
from kinseek.plugin import Alphabet, Pairs, Profiles, Records, Segments
from kinseek.scoring.wide_tracks import narrow_codes
from kinseek.workflows import prepared_pairs
from kinseek.workflows.prepared_pairs import PreparedPair

_SHORTEST_SURE_DNA = 30
"""A shorter string of A, C, G and T is taken for a peptide if the other string is one."""


class Alignment(Hit):
    """This is the `Hit` that `align` returns. Print it to see the aligned letters.

    If two sequences have no local alignment, it has no columns, and is false.
    """

    @property
    def score(self) -> int:
        """Return the sum of the matrix's scores less the gap costs, which is also `raw`."""
        return self.raw

    def __bool__(self) -> bool:
        return self.alnlen > 0

    def __str__(self) -> str:
        if not self:
            return f"{self.query} against {self.target}: no local alignment"
        identities = f"{self.nident} of {self.alnlen} identical ({self.fident:.0%})"
        title = f"{self.query} against {self.target}: score {self.raw}, E {self.evalue:.2g}, {identities}"
        return f"{title}\n\n{self.pairwise}"


@with_options_in_signature(pair_options(), core_defaults=False)
def align(
    query: SearchInput,
    target: SearchInput,
    *,
    mode: Literal["local", "global"] = "local",
    **options: Unpack[PairOptions],
) -> Alignment:
    """Return the optimal alignment of two records: strings, files with one record, or any other input of `search`.

    Scores are not corrected for composition unless you ask. A global alignment pays for gaps at its ends too, and
    has the E-value and the bits of the local one.
    """
    if mode not in ("local", "global"):
        raise OptionError(f"mode is {mode!r}, but must be local or global")
    sides: dict[str, Any] = {"query": query, "target": target}
    strings = {role: side for role, side in sides.items() if isinstance(side, str) and not _names_a_file(side)}
    given: dict[str, Any] = {**_types_of(strings, options.get("alphabet")), **options}
    if "alignment_type" not in given:
        given.setdefault("aligner", "gotoh")
    key = prepared_pairs.key_of(strings, given)
    with contextlib.ExitStack() as cleanup:
        if known := prepared_pairs.recall(key):
            pair = known.for_strings(strings["query"], strings["target"])
        else:
            query, target = ({role: strings[role]} if role in strings else side for role, side in sides.items())
            prepared_pairs.keep(key, pair := _prepared(query, target, given, cleanup))
        table = _aligned(pair.pipeline, pair.query, pair.query_names, mode)
        (result,) = query_results(table, SearchFacts(pair.overview, ()))
    if result.hits:
        return copied_as(Alignment, result.hits[0])
    return assembled(Alignment, **_without_columns(table))


def _prepared(query: Any, target: Any, given: dict[str, Any], cleanup: contextlib.ExitStack) -> PreparedPair:
    """Read the two records, and choose the plugins for them. `cleanup` gets the threads to close."""
    settings = resolve_settings(
        given, {**ALIGN_DEFAULTS, "comp_bias_corr": False, "alt_ali": 0, "adjoining_orfs": False}, pair_options()
    )
    runtime = cleanup.enter_context(contextlib.closing(Runtime(settings)))
    queries = open_input(query, "query", settings, Report(), runtime.resources.workers)
    session = SearchSession.for_queries(runtime, queries, target)
    records = next(queries.batches(1 << 62, 2))
    for name, count in ((queries.name, len(records)), (session.targets.name, len(session.targets.records))):
        if count > 1:
            raise InputError(f"{name}: has several records, but `align` takes one; use `search` or `align_pairs`")
    pipeline = session.unprepared_pipeline(queries)
    if isinstance(pipeline, ProfileTargetPipeline):
        raise OptionError("a profile must be the first of the two")
    return PreparedPair(pipeline, records, queries.set_names, session.overview(pipeline, queries.fields))


def _names_a_file(text: str) -> bool:
    """Return whether a string is a file's content or name: one that exists, or that has a file's ending."""
    stem, ending = os.path.splitext(text)  # noqa: PTH122
    if text.startswith(">") or is_structure_text(text):
        return True
    return os.path.exists(text) or bool(stem and ending[1:].islower() and len(ending) < 8)  # noqa: PTH110


def _types_of(strings: dict[str, str], alphabet: Any) -> dict[str, str]:
    """Return the options that say what the plain strings are, where the letters of each alone might mislead."""
    if alphabet is not None:
        plugin = resolve_plugin(Alphabet, alphabet)
        names = [track.name for track in getattr(plugin, "tracks", ())]
        if len(names) == 1 and names[0] != "aa":
            letters, source = set(plugin.tracks[0].letters), plugin.derived.get(names[0])
            # A derived track may be given ready-made, if the strings have no other letters.
            if not source or (names[0] != "nt" and all(set(text) <= letters for text in strings.values())):
                return {f"{role}_type": "dna" if names[0] == "nt" else names[0] for role in strings}
    fields = [guess_sequence_field([np.frombuffer(text.upper().encode(), np.uint8)]) for text in strings.values()]
    is_sure = (
        field == "nt" and len(text) >= _SHORTEST_SURE_DNA for field, text in zip(fields, strings.values(), strict=True)
    )
    return {f"{role}_type": "protein" for role in strings} if "aa" in fields and not any(is_sure) else {}


def _aligned(pipeline: Pipeline, query: Records, set_names: list[str], mode: str) -> Table:
    """Return a table with the best alignment, or with none."""
    batch, targets = pipeline.encode_queries(query, set_names, StageTimer(), mask=False), pipeline.context.targets
    pipeline.check_query_lengths(batch.encoded, batch.segments)
    lengths = query.residue_count, int(pipeline.targets.offsets[-1])
    if mode == "global" and (cells := math.prod(lengths)) > global_alignment.MOST_CELLS:
        raise InputError(f"the product of the lengths, {cells:,}, is over the limit of 2^30 for a global alignment")
    indices = np.arange(len(batch.segments))
    profiles = pipeline.make_profiles(batch, indices, StageTimer())
    pairs = Pairs.all(len(profiles), len(targets))
    pairs = replace(pairs, scores=pairs.scores + 1)  # Any score is reported, so screening the pairs would be wasted.
    if mode == "global":
        ends = _whole(batch.segments, lengths[0]), _whole(targets, lengths[1])
        pairs = pairs.take(np.array([ends[0] * len(targets) + ends[1]]))
    local = pipeline.align(batch, indices, profiles, pairs)
    if batch.segments.origins or targets.origins:
        local = pipeline.completion(batch).of(local)
    if len(local) > 1:
        local = local.take(np.argmax(local.alignments.scores, keepdims=True))
    return _global_table(pipeline, batch, profiles, pairs, local) if mode == "global" else local


def _whole(segments: Segments, length: int) -> int:
    """Return the index of the segment that is the record itself, read forward."""
    is_whole = (segments.lengths == length) & (segments.origins.step == 1 if segments.origins else True)
    if not is_whole.any():
        raise OptionError("a global alignment needs records that are compared whole, and not translated or wrapped")
    return int(is_whole.argmax())


def _global_table(pipeline: Pipeline, batch: QueryBatch, profiles: Profiles, pair: Pairs, local: Table) -> Table:
    context = pipeline.context
    codes = np.stack(narrow_codes(context.targets.take(pair.targets), context.tracks).codes)
    found = global_alignment.align_globally(profiles.take(pair.queries).scores, codes, context.gaps)
    query = HitSide(batch.encoded, batch.segments, pair.queries, found.boxes[:, :2])
    target = HitSide(pipeline.targets, context.targets, pair.targets, found.boxes[:, 2:])
    unrelated = {"evalue": np.array([math.inf]), "bits": np.zeros(1), "learned": np.array([profiles.learned])}
    values = local.statistics if len(local) else unrelated
    return replace(local, query=query, target=target, alignments=found, values=values)


def _without_columns(table: Table) -> dict[str, Any]:
    """Return the attributes of an empty alignment between the two records of a table."""
    values: dict[str, Any] = dict.fromkeys(
        [*HIT_FIELDS, "nident", "mismatch", "gapopen", "frameshifts", "pident", "qcov", "tcov"], 0
    )
    ((target, length),) = table.target.encoded.ids_and_lengths(table.column_settings.ids)
    values |= {"query": table.query_ids[0], "qlen": table.queries.residue_count, "target": target, "tlen": length}
    return values | {"evalue": math.inf} | dict.fromkeys(["cigar", "qaln", "taln", "midline", "pairwise"], "")
