"""These functions say which options each job takes. A function of the API and its command use the same one."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from kinseek.config.declaring import options_of
from kinseek.config.registry import installed
from kinseek.config.settings import (
    DECLARATIONS,
    MULTIMER_OPTIONS,
    RESCORING_VALUES,
    SEARCH_OPTIONS,
    ClusterSettings,
    DomainSettings,
    MatchSettings,
    MsaSettings,
    TaxonomySettings,
)
from kinseek.plugin import (
    Aligner,
    Alphabet,
    Backend,
    Option,
    Output,
    Plugin,
    Prefilter,
    Preset,
    ProfileModel,
    Reader,
    Rescorer,
)

_SEARCH_KINDS: tuple[type[Plugin], ...] = (Alphabet, Reader, ProfileModel, Prefilter, Aligner, Rescorer, Backend)
_OF_ROW_FILTER = tuple(option.name for option in SEARCH_OPTIONS if DECLARATIONS[option.name].section == "Diversity")
_NOT_FOR_RBH = (
    *_OF_ROW_FILTER,
    "num_iterations",
    "e_profile",
    "max_accept",
    "max_rejected",
    "rank_by",
    "top",
    "range_culling",
    "taxon_list",
    "expand",
    "add_self_matches",
    "part",
    "split_mode",
)
_FOR_MULTIMERS = tuple(option.name for option in MULTIMER_OPTIONS)
_NOT_FOR_CLUSTERS = (
    *_NOT_FOR_RBH,
    "frameshift",
    "through_stops",
    "query_type",
    "start_sens",
    "sens_steps",
    "adjoining_orfs",
)


CLUSTER_DEFAULTS: dict[str, Any] = {"coverage": 0.8, "evalue": 0.001, "scan_peptides": False}
"""In a clustering, these take the place of a search's defaults."""
ALIGN_DEFAULTS: dict[str, Any] = {"evalue": math.inf, "max_seqs": 1 << 31, "mask": False, "prefilter": "none"}
"""These do so where pairs are listed."""
_NOT_FOR_LISTED_PAIRS = """
    preset prefilter max_seqs mask mask_lower_case num_iterations e_profile taxon_list expand scheduler split_mode part
"""
_FOR_ONE_PAIR = {"ids", "seq_id_mode", "aligner", "query_type", "frameshift", "through_stops"}
_OF_EACH_CALL = (
    *(option.name for option in SEARCH_OPTIONS if DECLARATIONS[option.name].section in ("Filters", "Iteration")),
    *_OF_ROW_FILTER,
    *("max_seqs", "max_accept", "max_rejected", "rank_by", "aligner", "ids", "bit_scale", "query_type"),
    *("frameshift", "through_stops"),
)


MSA_DEFAULTS: dict[str, Any] = {
    "alphabet": "protein",
    "prefilter": "kmer",
    "sensitivity": 8.0,
    "num_iterations": 3,
    "max_seqs": 10_000,
    "evalue": 0.01,
    "e_profile": 0.001,
}
"""These do so in the searches that make alignments for structure prediction."""
_NOT_FOR_MSAS = """
    alphabet alignment_type bit_scale target_type aligner expand per_orf add_self_matches max_rejected scheduler
    split_mode part mask_lower_case start_sens sens_steps rank_by frameshift through_stops top range_culling
    adjoining_orfs
"""
_NOT_FOR_DOMAINS = """
    preset alphabet target_type alignment_type mask mask_lower_case sub_mat gap_open gap_extend e_profile taxon_list
    split_mode min_seq_id seq_id_mode top range_culling
"""
_OF_PLUGINS_FOR_DOMAINS = "translation_table min_length orf_start_mode use_all_table_starts strand kmers_per_position"


def _core_options(*names: str) -> list[Option]:
    return [DECLARATIONS[name].option for name in names]


def search_options(*, without: Collection[str] = ()) -> list[Option]:
    """Return the options of a search, the core's and the installed plugins', except those named in `without`."""
    options = (*SEARCH_OPTIONS, *installed().options(*_SEARCH_KINDS))
    return [preset_option() if option.name == "preset" else option for option in options if option.name not in without]


def _options_by_own_scores(*, without: Collection[str]) -> list[Option]:
    """Do as `search_options`, for a job that can have no rescorer and no index of profiles."""
    indexers = [plugin for plugin in installed().all(Prefilter) if plugin.indexes_profiles]
    unwanted = {option.name for plugin in (*installed().all(Rescorer), *indexers) for option in plugin.options}
    others = [plugin for kind in _SEARCH_KINDS if kind is not Rescorer for plugin in installed().all(kind)]
    unwanted -= {option.name for plugin in others if plugin not in indexers for option in plugin.options}
    return search_options(without={"rescorer", *unwanted, *without})


def annotate_options() -> list[Option]:
    """Return the options for finding domains: those of a search of proteins that apply with any scores."""
    of_plugins = installed().options(Alphabet, ProfileModel, Prefilter, Aligner)
    of_others = {option.name for option in of_plugins} - set(_OF_PLUGINS_FOR_DOMAINS.split())
    unwanted = {*_NOT_FOR_DOMAINS.split(), *RESCORING_VALUES, *_OF_ROW_FILTER, *_FOR_MULTIMERS, *of_others}
    return [*options_of(DomainSettings), *search_options(without=unwanted)]


def preset_option() -> Option:
    """Return the option that chooses among the installed presets, with their captions as its help."""
    presets = installed().all(Preset)
    captions = (f"{preset.name}: {preset.caption()}" for preset in presets)
    names = tuple(preset.name for preset in presets)
    return replace(DECLARATIONS["preset"].option, help=" ".join(captions), choices=names)


def output_options() -> list[Option]:
    """Return the options of the installed output formats."""
    return list(installed().options(Output))


def rbh_options() -> list[Option]:
    """Return the options of a search for reciprocal best hits."""
    return _options_by_own_scores(without=(*_NOT_FOR_RBH, *_FOR_MULTIMERS))


def align_options() -> list[Option]:
    """Return the options for aligning listed pairs: those of a search that do not concern the prefilter."""
    others = {option.name for option in installed().options(*_SEARCH_KINDS[:3], Aligner, Backend)}
    of_prefilters = [option.name for option in installed().options(Prefilter) if option.name not in others]
    return _options_by_own_scores(without=(*_NOT_FOR_LISTED_PAIRS.split(), *_FOR_MULTIMERS, *of_prefilters))


def pair_options() -> list[Option]:
    """Return the options for aligning one pair: those that decide its scores."""
    unwanted = {*_OF_EACH_CALL, "split_memory_limit", "file_include", "file_exclude", "adjoining_orfs"} - _FOR_ONE_PAIR
    return [option for option in align_options() if option.name not in unwanted]


def call_options() -> list[Option]:
    """Return the options that each search of a `Searcher` may set, as they leave the prepared targets as they are."""
    of_prefilters = (option for plugin in installed().all(Prefilter) for option in plugin.select_options)
    names = {*_OF_EACH_CALL, *(option.name for option in (*of_prefilters, *installed().options(Aligner)))}
    return [option for option in search_options() if option.name in names]


def filter_options() -> list[Option]:
    """Return the options for filtering a table of hits."""
    return _core_options("evalue", "coverage", "cov_mode", "min_seq_id", "min_aln_len", "max_accept")


def row_filter_options() -> list[Option]:
    """Return the options of the diversity filter."""
    return [option for option in SEARCH_OPTIONS if option.name in _OF_ROW_FILTER]


def msa_options() -> list[Option]:
    """Return the options for making alignments for structure prediction: most of those of a search of proteins."""
    of_others = [option.name for option in installed().options(Alphabet, Aligner) if option.name != "mask_period"]
    return [
        *options_of(MsaSettings),
        *_options_by_own_scores(without=(*_NOT_FOR_MSAS.split(), *_FOR_MULTIMERS, *of_others)),
    ]


def subset_options() -> list[Option]:
    """Return the options for copying some records."""
    return _core_options("ids", "target_type", "threads")


def cluster_options() -> list[Option]:
    """Return the options of a clustering, which include most of those of a search."""
    return [*options_of(ClusterSettings), *_options_by_own_scores(without=_NOT_FOR_CLUSTERS)]


def classify_options() -> list[Option]:
    """Return the options of a taxonomic classification, which include those of a search."""
    return [*options_of(TaxonomySettings), *_options_by_own_scores(without=(*_FOR_MULTIMERS, "rank_by"))]


def create_options() -> list[Option]:
    """Return the options for making a database or adding to one."""
    core = _core_options(
        "alphabet", "target_type", "reader", "file_include", "file_exclude", "mask_lower_case", "threads"
    )
    core.append(
        Option("members", bool, True, "0 takes only the representatives of another program's clustered database.")
    )
    # A reader may share an option with an alphabet, such as the genetic code.
    of_plugins = *installed().stored_options(Alphabet), *installed().options(Reader)
    return list(dict.fromkeys([*core, *of_plugins, *_prediction_options()]))


def _prediction_options() -> list[Option]:
    """Return the options that choose a profile model and set it up, outside a search."""
    preset = replace(preset_option(), help="Predict with the profile model of this preset. esm gives 3Di states.")
    (model,) = _core_options("profile_model")
    model = replace(model, help="Predict with this model; see `kinseek plugins`.")
    return [preset, model, *installed().options(ProfileModel)]


def index_options() -> list[Option]:
    """Return the options for building a prefilter's index."""
    expand = Option("expand", bool, False, "Index the representatives of the clusters, for `msa` and --expand 1.")
    return [*_core_options("mask", "split_memory_limit", "threads"), expand, *installed().stored_options(Prefilter)]


def export_options() -> list[Option]:
    """Return the options for exporting the ORFs of a database."""
    return installed().stored_options(Alphabet)


def profile_options() -> list[Option]:
    """Return the options for making profiles, from alignments or from the hits of a search."""
    return [*options_of(MatchSettings), *_options_by_own_scores(without=(*_FOR_MULTIMERS, "rank_by"))]


def download_options() -> list[Option]:
    """Return the options for downloading a database."""
    return _core_options("threads")
