"""A `PipelineBuilder` chooses the alphabet, the prefilter and the aligner, calibrates E-values, and makes pipelines."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.base.report import Report, log
from kinseek.config.acceleration import BackendChoice
from kinseek.config.choosing import (
    alphabet_read_by,
    choose_aligner,
    choose_alphabet,
    choose_backend,
    choose_profile_model,
    choose_rescorer,
    configure_plugin,
    instance_of,
    settings_for_profiles,
)
from kinseek.config.resolving import settings_for_alphabet
from kinseek.config.resources import Resources
from kinseek.config.settings import SearchSettings
from kinseek.engine import steps
from kinseek.engine.candidates.prefiltered import Expanded, Prefiltered, WithPlaceholders
from kinseek.engine.candidates.shards import SubsetPrefilter, shard_to_fit
from kinseek.engine.candidates.target_subsets import counting_of, select_target_subset
from kinseek.engine.multimer.complexes import Complexes, require_structures
from kinseek.engine.pipeline import Pipeline, Step
from kinseek.engine.profile_making import ProfileMaker
from kinseek.engine.variants.profile_targets import PLUGIN_DEFAULTS, ProfileTargetPipeline
from kinseek.plugin import Alphabet, Backend, Kernels, Prefilter, SearchContext, Segments
from kinseek.plugin.fields import holds_hmms, holds_predictions, holds_profiles
from kinseek.plugin.tracks import require_narrow
from kinseek.profiles import prediction
from kinseek.scoring.grid_calibration import GridCalibration
from kinseek.scoring.placeholders import placeholder_targets
from kinseek.scoring.scheme import ScoringScheme
from kinseek.scoring.statistics import Calibration
from kinseek.scoring.wide_tracks import backend_for
from kinseek.store.context import search_context, with_targets
from kinseek.store.encoded_records import OF_REPRESENTATIVES, EncodedRecords
from kinseek.store.predicted_tracks import TrackPredictor
from kinseek.store.targets import Targets, encode_targets


class ScoredTargets(NamedTuple):
    """These are the targets in one alphabet, with everything that is needed to score queries against them."""

    records: EncodedRecords
    context: SearchContext
    profile_maker: ProfileMaker
    calibration: Calibration
    settings: SearchSettings
    """These are the settings in effect for this alphabet."""

    def on(self, backend: Backend) -> "ScoredTargets":
        """Return these targets with the kernels of this backend."""
        if backend.name == self.context.backend.name:
            return self
        context = replace(self.context, backend=backend_for(self.context.tracks, backend))
        return self._replace(context=with_targets(context, context.targets))


class PipelineBuilder:
    """This makes pipelines over one set of targets, and keeps what they share for each alphabet."""

    def __init__(self, targets: Targets, settings: SearchSettings, resources: Resources) -> None:
        self.targets, self._settings, self._resources = targets, settings, resources
        self.backends = BackendChoice(settings, resources.backend)
        self._by_alphabet: dict[str, ScoredTargets] = {}

    def score_targets(self, query_fields: Sequence[str], query_name: str, report: Report) -> ScoredTargets:
        """Choose the alphabet for queries with these fields, and return the targets ready to be scored in it."""
        records = self.targets.records
        fields = {query_name: query_fields, self.targets.name: records.with_derived_tracks.fields}
        alphabet = choose_alphabet(self._settings, fields, records.manifest, query_name)
        if alphabet.name not in self._by_alphabet:
            self._by_alphabet[alphabet.name] = self._score_in(alphabet, report)
        scored = self._by_alphabet[alphabet.name]
        settings = settings_for_profiles(scored.settings, scored.context.tracks, {*query_fields, *records.fields})
        if _are_domains_for_proteins(query_fields, scored):
            settings = replace(settings, plugin_options={**PLUGIN_DEFAULTS, **settings.plugin_options})
        return scored._replace(settings=settings)

    def _score_in(self, alphabet: Alphabet, report: Report) -> ScoredTargets:
        name, records, resources = self.targets.name, self.targets.records, self._resources
        settings = settings_for_alphabet(self._settings, alphabet)
        scheme, model = ScoringScheme.of(alphabet, settings), choose_profile_model(settings)
        if model:
            require_narrow(scheme.tracks, "a profile model")
            prediction.check_tracks(model, scheme.tracks)
        if not records.is_encoded_as(alphabet):
            unused = ", without its index" if records.indexes() else ""
            log.info("%s: was encoded otherwise; encoding it again as %s%s", name, alphabet.name, unused)
            batches = records.with_tracks_not_derived_by(alphabet).batches()
            encoded = encode_targets(batches, records.set_names, alphabet, settings, resources, report)
            records = replace(encoded, arrays={**encoded.arrays, **records.annotations}, source=records.source)
        context = search_context(name, records, alphabet, scheme, resources.backend, resources.workers, settings)
        maker = ProfileMaker(alphabet, scheme, model, resources.workers)
        if model and not prediction.makes_hmms(model, scheme.tracks):
            predictor = TrackPredictor(model, alphabet_read_by(model, self._settings), resources.workers)
            maker = replace(maker, model=None, predictor=predictor)
        return ScoredTargets(
            records.with_derived_tracks, context, maker, _calibrate(maker, context, records.fields), settings
        )

    def build(self, scored: ScoredTargets, prefilter_plugin: Prefilter | type[Prefilter]) -> Pipeline:
        """Return a pipeline with this prefilter, split into shards if it would not fit. It is not prepared yet."""
        name, (records, context, maker, calibration, settings) = self.targets.name, scored
        targets_are_profiles = holds_profiles(records.fields, context.tracks)
        if targets_are_profiles:
            settings = replace(settings, plugin_options={**PLUGIN_DEFAULTS, **settings.plugin_options})
        if settings.rescorer:
            context = replace(context, pairwise=not targets_are_profiles, rescored=True)
        aligner = choose_aligner(settings, context.tracks)
        prefilter = configure_plugin(prefilter_plugin, settings.as_options())
        subset, members = select_target_subset(name, records, context.targets, settings)
        if targets_are_profiles and subset is not None:
            raise OptionError(f"{name}: holds profiles, to which --taxon-list and --expand do not apply")
        if targets_are_profiles and context.alphabet.circular_queries:
            raise OptionError("--wrapped-scoring does not apply to profiles")
        if settings.multimer:
            require_structures(name, records.fields)
        candidates = Expanded(members) if members else Prefiltered()
        if not targets_are_profiles:
            room = self._resources.memory.room(context.workers.threads)
            is_apart = placeholder_targets(context.targets, context.tracks)
            if is_apart.any() and not members:
                chosen = np.flatnonzero(is_apart) if subset is None else subset[is_apart[subset]]
                candidates = WithPlaceholders(is_apart, shard_to_fit(SubsetPrefilter(prefilter, chosen), context, room))
            if subset is not None:
                are_representatives = members and settings.taxon_list is None
                index = context.indexes.get(prefilter.name + OF_REPRESENTATIVES) if are_representatives else None
                prefilter = SubsetPrefilter(prefilter, subset, index)
            prefilter = shard_to_fit(prefilter, context, room)
        return (ProfileTargetPipeline if targets_are_profiles else Pipeline)(
            targets=records,
            context=context,
            profile_maker=maker,
            calibration=calibration,
            prefilter=prefilter,
            aligner=aligner,
            settings=settings,
            memory=self._resources.memory,
            candidates=candidates,
            counting=counting_of(self.targets, records, context.targets),
            steps=self.steps(settings, prefilter),
            rescorer=choose_rescorer(settings),
            target_name=name,
        )

    def steps(self, settings: SearchSettings, prefilter: Prefilter) -> list[Step]:
        """Return what follows the search, in a pipeline with these settings."""
        chosen: list[Step] = [steps.limit_targets] if prefilter.exhaustive else []
        chosen += [steps.complete_orfs, steps.keep_best]
        if settings.multimer:
            chosen.append(partial(steps.assign_chains, self._complexes))
        return chosen

    @cached_property
    def _complexes(self) -> Complexes:
        return Complexes.of(self.targets.records)


def _are_domains_for_proteins(query_fields: Sequence[str], scored: ScoredTargets) -> bool:
    """Return whether the queries are stored HMMs, which search proteins in one round."""
    are_domains = holds_hmms(query_fields) and not holds_predictions(query_fields)
    return are_domains and not scored.context.targets.origins and scored.settings.num_iterations == 1


def check_rounds(context: SearchContext, settings: SearchSettings) -> None:
    """Refuse an iterated search where its profiles cannot be made."""
    if settings.num_iterations > 1:
        if context.alphabet.circular_queries:
            raise OptionError("--wrapped-scoring does not apply to --num-iterations")
        require_narrow(context.tracks, "--num-iterations")


def check_rescoring(context: SearchContext, settings: SearchSettings, sides: Sequence[Sequence[str]]) -> None:
    """Refuse a rescorer unless one side has profiles of proteins. `sides` has the fields of both."""
    has_profiles = any(holds_profiles(fields, context.tracks) for fields in sides)
    if settings.rescorer and not (has_profiles and len(context.tracks) == 1 and not context.tracks[0].is_nucleotide):
        name = getattr(settings.rescorer, "name", settings.rescorer)
        raise OptionError(f"the rescorer {name} and its options need profiles of proteins, as queries or as targets")


def _calibrate(maker: ProfileMaker, context: SearchContext, target_fields: Sequence[str]) -> Calibration:
    """Return the model of chance scores: one for all queries if the alphabet allows it, or else one for each query."""
    alphabet, scheme = context.alphabet, maker.scheme
    # Every backend gives the same scores, so one that is never the default need not be waited for.
    backend = context.backend if context.backend.priority else choose_backend(SearchSettings())
    if alphabet.random_background and backend.identity():  # The CPU's calibration serves every GPU and driver.
        backend = instance_of(Backend, "cpu")

    def load_sample(sample: Segments) -> Kernels:
        return backend_for(scheme.tracks, backend).load(sample, scheme.tracks, context.workers)

    if alphabet.random_background:
        return GridCalibration(scheme, load_sample, backend)
    from kinseek.scoring.query_calibration import QueryCalibration, make_decoys

    decoys = make_decoys(alphabet, context.targets, target_fields)
    return QueryCalibration(decoys, scheme, load_sample, maker.of_sequences)
