"""The core's options, with their defaults, limits and help, and how plugins receive theirs."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from kinseek.errors import OptionError
from kinseek.plugin import Option, Plugin

PRESETS: Mapping[str, Mapping[str, Any]] = {
    "map": {"prefilter": "kmer", "sensitivity": 2, "aligner": "ungapped", "mask": False, "comp_bias_corr": False},
}
SEARCH_OPTIONS = (
    Option(
        "preset", str, None, "map: for near-identical sequences; -s 2, no gaps, no masking.", choices=tuple(PRESETS)
    ),
    Option("alphabet", str, None, "What is compared; see `kinseek plugins`.  [default: from the inputs]"),
    Option("query_type", str, "auto", "What the queries are: protein, dna, or strings of a track, by its name."),
    Option("target_type", str, "auto", "What the targets are: protein, dna, or strings of a track, by its name."),
    Option("reader", str, None, "A reader to try before the others."),
    Option(
        "ids",
        str,
        "word",
        "A header's first word, or its accession, as in sp|P12345|NAME.",
        choices=("word", "accession"),
    ),
    Option(
        "bit_scale",
        str,
        "kinseek",
        "Whose scale the columns bits and raw are on. MMseqs2's is about a tenth higher for proteins.",
        choices=("kinseek", "mmseqs"),
    ),
    Option("prefilter", str, "auto", "How candidates are picked; see `kinseek plugins`."),
    Option("aligner", str, "auto", "How candidates are aligned."),
    Option("backend", str, "auto", "Where the kernels run."),
    Option(
        "max_seqs",
        int,
        None,
        "Most targets per query that pass the prefilter.  [default: 300; structures 1000]",
        minimum=1,
    ),
    Option("mask", bool, None, "Hide low-complexity regions of targets from the prefilter.  [default: 1]"),
    Option(
        "sub_mat", str, None, "Substitution matrix: a name or a file, as [TRACK:]MATRIX.  [default: the alphabet's]"
    ),
    Option("gap_open", int, None, "Cost of a gap of one residue.  [default: the alphabet's]", minimum=1, maximum=127),
    Option("gap_extend", int, None, "Cost of each further residue.  [default: the alphabet's]", minimum=1, maximum=127),
    Option("comp_bias_corr", bool, None, "Correct scores for biased composition.  [default: 1]"),
    Option(
        "evalue", float, None, "Report hits up to this E-value.  [default: 0.001; structures 10]", short="-e", minimum=0
    ),
    Option("coverage", float, 0.0, "Least coverage; see --cov-mode.", short="-c", minimum=0, maximum=1),
    Option(
        "cov_mode",
        int,
        0,
        "What -c applies to: 0 both, 1 target, 2 query; or a length ratio up to 1: 3 t/q, 4 q/t, 5 short/long.",
        minimum=0,
        maximum=5,
    ),
    Option("per_orf", bool, False, "In a translated search, -c and --max-accept apply to each ORF, as in MMseqs2."),
    Option("min_seq_id", float, 0.0, "Least share of identical columns.", minimum=0, maximum=1),
    Option("max_accept", int, None, "Stop aligning a query once it has this many hits.", minimum=1),
    Option("max_rejected", int, None, "Stop aligning a query after this many failures in a row.", minimum=1),
    Option("num_iterations", int, 1, "Rounds of search, each with a profile of the hits so far.", minimum=1),
    Option(
        "e_profile",
        float,
        None,
        "Hits up to this E-value enter the profile.  [default: 0.0001; structures 0.1]",
        minimum=0,
    ),
    Option("taxon_list", str, None, "Search only below these taxids, separated by commas; !ID leaves one out."),
    Option("expand", bool, False, "Search the stored clusters' representatives, then the members of those found."),
    Option(
        "split_memory_limit", str, None, "Most memory to use, such as 8G.  [default: the cgroup's or the machine's]"
    ),
    Option("scheduler", str, None, "The address of a Dask scheduler, whose workers then search."),
    Option("split_mode", str, "query", "What is divided among the workers.", choices=("query", "target")),
    Option("part", str, None, "I/N: search only the I-th of N parts of the queries, from 1."),
    Option("threads", int, None, "Worker threads.  [default: all cores that the process may use]", minimum=1),
)
CREATE_OPTIONS = tuple(
    option for option in SEARCH_OPTIONS if option.name in ("alphabet", "target_type", "reader", "threads")
)
INDEX_OPTIONS = tuple(option for option in SEARCH_OPTIONS if option.name in ("mask", "split_memory_limit", "threads"))
MATCH_OPTIONS = (
    Option("match_mode", int, 0, "Positions are the columns of 0: the first row, or 1: enough rows.", choices=(0, 1)),
    Option("match_ratio", float, 0.5, "The share of rows that --match-mode 1 asks for.", minimum=0, maximum=1),
)
RANK_IDENTITIES = {"species": (0.9, 0.97), "genus": (0.65, 0.945), "family": (0.55, 0.865)}
"""The least identity for a label at each rank: of proteins, and of DNA, where it is that of 16S rRNA genes."""
TAXONOMY_OPTIONS = (
    Option(
        "lca_mode",
        int,
        3,
        "The common ancestor of 1: all hits, 3: those that 2bLCA keeps, 4: the tied best.",
        choices=(1, 3, 4),
    ),
    *(
        Option(
            f"{rank}_identity",
            float,
            None,
            f"2bLCA stays above {rank} if the best hit has less.  [default: {protein}; DNA {dna}]",
            minimum=0,
            maximum=1,
        )
        for rank, (protein, dna) in RANK_IDENTITIES.items()
    ),
    Option(
        "majority", float, 0.5, "A contig's taxon needs more than this share of its ORFs' votes.", minimum=0, maximum=1
    ),
    Option("vote_mode", int, 1, "An ORF's vote weighs 0: one, 1: -log E, 2: its bits.", choices=(0, 1, 2)),
    Option(
        "blacklist", str, None, "Taxids whose clades have no say.  [default: NCBI's unclassified and other sequences]"
    ),
    Option("lca_ranks", str, None, "Add a column with the names at these ranks, such as genus,family."),
    Option("tax_lineage", int, 0, "Add a column with the lineage, as 1: names, 2: taxids.", choices=(0, 1, 2)),
)
CLUSTER_OPTIONS = (
    Option(
        "cluster_mode",
        int,
        None,
        "0: set cover, 1: connected components, 2: greedy by length.  [default: 0; 2 if linear or --cov-mode 1, 2]",
        choices=(0, 1, 2),
    ),
    Option("cluster_steps", int, 2, "Searches in the cascade, of rising sensitivity.", minimum=1, maximum=10),
    Option("kmer_per_seq", int, 20, "K-mers kept of each sequence in the linear step.", minimum=1, maximum=1000),
)
DEFAULT: Mapping[str, Any] = {option.name: option.default for option in SEARCH_OPTIONS}
USUAL: Mapping[str, Any] = {"evalue": 0.001, "e_profile": 1e-4, "max_seqs": 300, "mask": True}
"""Defaults that an alphabet may replace."""
PLUGIN_OPTIONS = ("alphabet", "reader", "prefilter", "aligner", "backend")
"""These take a plugin's name, or in Python its class or an instance."""
RUNNING_OPTIONS = ("backend", "threads", "split_memory_limit", "scheduler", "split_mode")
"""These change no result."""
NOT_FOR_RBH = "preset num_iterations e_profile max_accept max_rejected taxon_list expand part split_mode"
NOT_FOR_CLUSTERS = f"{NOT_FOR_RBH} query_type start_sens sens_steps"
"""The options of a search that these workflows lack."""

Kind = TypeVar("Kind", bound=Plugin)


class ByResidueType(NamedTuple):
    """An option's values for amino acids and for nucleotides, as in MMseqs2's aa:11,nucl:5. None is the default."""

    aa: Any
    nucl: Any


def for_residue_type(options: Mapping[str, Any], of_nucleotides: bool) -> dict[str, Any]:
    """Return the options with each `ByResidueType` replaced by the value that applies."""
    values = {
        name: value[of_nucleotides] if isinstance(value, ByResidueType) else value for name, value in options.items()
    }
    return {name: value for name, value in values.items() if value is not None}


def _checked_value(option: Option, value: Any) -> Any:
    if isinstance(value, ByResidueType):
        return ByResidueType(*(None if part is None else option.check(part) for part in value))
    return option.check(value)


def split_options(own: Iterable[Option], given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A workflow's own options, checked and with their defaults; and the rest, which are its searches'."""
    values = {
        option.name: option.default if given.get(option.name) is None else option.check(given[option.name])
        for option in own
    }
    return values, {name: value for name, value in given.items() if name not in values}


def checked(declared: Iterable[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """The given values, converted and checked. None stands for the default and is left out."""
    objects = {
        name: value
        for name, value in given.items()
        if name in (*PLUGIN_OPTIONS, "scheduler") and not isinstance(value, str | None)
    }
    own = (
        option for plugin in objects.values() if isinstance(plugin, type) for option in getattr(plugin, "options", ())
    )
    options = {option.name: option for option in (*declared, *own)}
    for name in given.keys() - options.keys():
        import difflib

        hint = "".join(f"; did you mean {close}?" for close in difflib.get_close_matches(name, options, 1))
        raise OptionError(f"unknown option {name}{hint}")
    return {
        name: value if name in objects else _checked_value(options[name], value)
        for name, value in given.items()
        if value is not None
    }


def configured(plugin: Kind | type[Kind], given: Mapping[str, Any]) -> Kind:
    """An instance of the plugin with those of the given options that it declares. An instance stays as it is."""
    if not isinstance(plugin, type):
        return plugin
    return plugin(**{option.name: given[option.name] for option in plugin.options if option.name in given})
