"""Each of the core's options is declared here, with its type, default, limits and help. Plugins declare their own.

After a change here, run `python scripts/write_generated.py` to update the typed keywords and the command reference.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from kinseek.config.declaring import declarations_of, declare, options_of

if TYPE_CHECKING:
    from kinseek.plugin import Aligner, Alphabet, Backend, Prefilter, Preset, ProfileModel, Reader, Rescorer

ALIGNMENT_TYPES: Mapping[int, Mapping[str, Any]] = {
    0: {"alphabet": "3di", "report_residues": True},
    1: {"aligner": "tmalign"},
    2: {"alphabet": "3di+aa"},
}
BY_TMSCORE: Mapping[str, Any] = {"evalue": math.inf, "aligner": "tmalign", "discount_disorder": False}
"""Where the user ranks or clusters by a TM-score, these defaults make it TM-align's, and let nothing hide a pair."""
RANKING_DEFAULTS: Mapping[str, Any] = {"max_seqs": 10_000}
"""The nearest shape is often no relative, so a ranking by TM-score looks far down the prefilter's list."""
RESCORING_DEFAULTS: Mapping[str, Any] = {"max_seqs": 100_000, "mask": False}
"""A rescorer's thresholds decide what is reported, so nothing else should hide a pair from it."""
RESCORING_VALUES: Mapping[str, Any] = {
    "comp_bias_corr": False,
    "through_stops": False,
    "adjoining_orfs": False,
    "frameshift": 0,
    "num_iterations": 1,
    "multimer": False,
    "expand": False,
    "add_self_matches": False,
    "bit_scale": "kinseek",
    **dict.fromkeys(("profile_model", "rank_by", "max_rejected", "alt_ali", "sens_steps")),
    "aligner": "auto",
}
"""These options concern kinseek's own scores and alignments, so with a rescorer they can have no other value."""
NO_RESCORER = "none"
AUTOMATIC_ROUNDS = 2
MULTIMER_CLUSTER_DEFAULTS: Mapping[str, Any] = {
    "multimer_tm_threshold": 0.7,
    "chain_tm_threshold": 0.7,
    "interface_lddt_threshold": 0.3,
    "min_aligned_chains": 2,
}


def _declare_threshold(name: str, text: str) -> Any:
    text = f"{text}  [default: 0; to cluster {MULTIMER_CLUSTER_DEFAULTS[name]}]"
    return declare(None, text, section="Multimers", minimum=0, maximum=1)


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchSettings:
    """This holds the value of every option of a search. `resolve_settings` makes one from the user's keywords."""

    preset: "str | Preset | type[Preset] | None" = declare(None, "A named set of options.", section="General")
    alphabet: "str | Alphabet | type[Alphabet] | None" = declare(
        None, "What is compared; see `kinseek plugins`.  [default: from the inputs]", section="Scoring"
    )
    profile_model: "str | ProfileModel | type[ProfileModel] | None" = declare(
        None,
        "Predict each query's profile with this model.  [default: none; remote: context; esm: esm]",
        section="Scoring",
    )
    query_type: str = declare(
        "auto", "What the queries are: protein, dna, or strings of a track, by its name.", section="Input"
    )
    target_type: str = declare(
        "auto", "What the targets are: protein, dna, or strings of a track, by its name.", section="Input"
    )
    reader: "str | Reader | type[Reader] | None" = declare(None, "A reader to try before the others.", section="Input")
    file_include: str | None = declare(
        None, "Of a folder, archive or list, read only the files whose names match this regex.", section="Input"
    )
    file_exclude: str | None = declare(None, "Leave out those whose names match this one.", section="Input")
    ids: str = declare(
        "word",
        "A header's first word, or its accession, as in sp|P12345|NAME.",
        section="Input",
        choices=("word", "accession"),
    )
    bit_scale: str = declare(
        "kinseek",
        "Whose scale the columns bits and raw are on. MMseqs2's is about a tenth higher for proteins.",
        section="Output",
        choices=("kinseek", "mmseqs"),
    )
    rank_by: str | None = declare(
        None,
        "Sort hits by this TM-score, also for --max-accept. Defaults: -e inf --aligner tmalign --max-seqs 10000.",
        section="Output",
        choices=("qtmscore", "ttmscore", "meantmscore", "mintmscore", "maxtmscore"),
    )
    prefilter: "str | Prefilter | type[Prefilter]" = declare(
        "auto", "How candidates are picked; see `kinseek plugins`.", section="Prefilter"
    )
    aligner: "str | Aligner | type[Aligner]" = declare("auto", "How candidates are aligned.", section="Alignment")
    rescorer: "str | Rescorer | type[Rescorer] | None" = declare(
        None, "What scores the hits of profiles, such as hmmer. Its options choose it too.", section="Rescoring"
    )
    alignment_type: int | None = declare(
        None,
        "As in Foldseek: 0 is --alphabet 3di, 1 is --aligner tmalign, 2 is --alphabet 3di+aa.",
        section="Alignment",
        choices=tuple(ALIGNMENT_TYPES),
    )
    backend: "str | Backend | type[Backend]" = declare(
        "auto", "Where the kernels run.", section="Hardware", changes_results=False
    )
    max_seqs: int = declare(
        300,
        "Most targets per query that pass the prefilter.  [default: 300, for DNA in each stretch; structures 1000]",
        section="Prefilter",
        minimum=1,
        alphabet_may_set=True,
    )
    mask: bool = declare(
        True,
        "Hide low-complexity regions of targets from the prefilter.  [default: 1]",
        section="Prefilter",
        alphabet_may_set=True,
    )
    mask_lower_case: bool = declare(
        False, "Hide the targets' lower-case residues from the prefilter, with or without --mask.", section="Prefilter"
    )
    sub_mat: str | None = declare(
        None,
        "Substitution matrix: a name or a file, as [TRACK:]MATRIX.  [default: the alphabet's]",
        section="Scoring",
        accepts_path=True,
    )
    gap_open: int | None = declare(
        None, "Cost of a gap of one residue.  [default: the alphabet's]", section="Scoring", minimum=1, maximum=127
    )
    gap_extend: int | None = declare(
        None, "Cost of each further residue.  [default: the alphabet's]", section="Scoring", minimum=1, maximum=127
    )
    frameshift: int = declare(
        0,
        "Align DNA with proteins across frames, at this cost for each shift; 15 is usual.",
        section="Scoring",
        minimum=0,
        maximum=127,
    )
    through_stops: bool | None = declare(
        None, "A translated hit may go on through stop codons.  [default: 1; with --per-orf 0]", section="Alignment"
    )
    adjoining_orfs: bool = declare(
        True,
        "Also align the short ORFs beside a translated hit. --preset fast, rbh and taxonomy turn this off.",
        section="Alignment",
    )
    comp_bias_corr: bool = declare(
        True, "Correct scores for biased composition.  [default: 1]", section="Scoring", alphabet_may_set=True
    )
    evalue: float = declare(
        0.001,
        "Report hits up to this E-value.  [default: 0.001; structures 10]",
        section="Filters",
        short="-e",
        minimum=0,
        alphabet_may_set=True,
    )
    coverage: float = declare(
        0.0, "Least coverage; see --cov-mode.", section="Filters", short="-c", minimum=0, maximum=1
    )
    cov_mode: int = declare(
        0,
        "What -c applies to: 0 both, 1 target, 2 query; or a length ratio up to 1: 3 t/q, 4 q/t, 5 short/long.",
        section="Filters",
        minimum=0,
        maximum=5,
    )
    per_orf: bool = declare(
        False, "In a translated search, -c and --max-accept apply to each ORF, as in MMseqs2.", section="Filters"
    )
    min_seq_id: float = declare(0.0, "Least share of identical columns.", section="Filters", minimum=0, maximum=1)
    seq_id_mode: int = declare(
        0,
        "What the identity is a share of: 0 the alignment, 1 the shorter sequence, 2 the longer.",
        section="Filters",
        choices=(0, 1, 2),
    )
    min_aln_len: int = declare(0, "Fewest columns in an alignment.", section="Filters", minimum=0)
    add_self_matches: bool = declare(
        False, "Report each query's hit to the target with its own id, whatever the thresholds.", section="Filters"
    )
    top: float | None = declare(
        None,
        "Keep only the hits within this percentage of the best one's bits.",
        section="Filters",
        minimum=0,
        maximum=100,
    )
    range_culling: bool = declare(
        False, "--max-accept and --top count for each stretch of a query; alone, it keeps the best.", section="Filters"
    )
    max_accept: int | None = declare(
        None,
        "Most hits for each query; aligning stops once they are unlikely to change.",
        section="Alignment",
        minimum=1,
    )
    max_rejected: int | None = declare(
        None, "Stop aligning a query after this many failures in a row.", section="Alignment", minimum=1
    )
    num_iterations: int = declare(
        1,
        f"Rounds of search, each with a profile of the hits so far; 0 means {AUTOMATIC_ROUNDS}.",
        section="Iteration",
        minimum=0,
    )
    e_profile: float = declare(
        1e-4,
        "Hits up to this E-value enter the profile.  [default: 0.0001; structures 0.1]",
        section="Iteration",
        minimum=0,
        alphabet_may_set=True,
    )
    max_seq_id: float | None = declare(
        None,
        "Drop a row that is more identical than this to a kept one.  [default: 1; for profiles 0.9]",
        section="Diversity",
        minimum=0,
        maximum=1,
    )
    qid: str | None = declare(
        None,
        "A row's least identity to the query; or the edges of bins of it, such as 0,0.5,1, each filtered alone.",
        section="Diversity",
        minimum=0,
        maximum=1,
        is_list=True,
    )
    qsc: float | None = declare(
        None, "A row's least score against the query, in half bits for each residue.", section="Diversity"
    )
    cov: float | None = declare(
        None, "The least share of the query's columns that a row fills.", section="Diversity", minimum=0, maximum=1
    )
    diff: int | None = declare(
        None,
        "Keep the most diverse rows, and this many in every stretch; 0 keeps all.  [default: 0; for profiles 1000]",
        section="Diversity",
        minimum=0,
    )
    filter_min_enable: int | None = declare(
        None, "Keep an alignment or a bin whole if it has fewer rows than this.", section="Diversity", minimum=0
    )
    taxon_list: str | None = declare(
        None, "Search only below these taxids, separated by commas; !ID leaves one out.", section="Prefilter"
    )
    expand: bool = declare(
        False,
        "Search the stored clusters' representatives, then the members of those found.",
        section="Prefilter",
        short="--cluster-search",
    )
    multimer: bool = declare(
        False, "Compare whole complexes: assign their chains, and superpose them.", section="Multimers", is_switch=True
    )
    multimer_tm_threshold: float | None = _declare_threshold(
        "multimer_tm_threshold", "Least TM-score of a complex; see --cov-mode."
    )
    chain_tm_threshold: float | None = _declare_threshold("chain_tm_threshold", "Least TM-score of its chains.")
    interface_lddt_threshold: float | None = _declare_threshold(
        "interface_lddt_threshold", "Least LDDT of its interfaces."
    )
    min_aligned_chains: int | None = declare(
        None, "Fewest pairs of chains in an assignment.  [default: 1; to cluster 2]", section="Multimers", minimum=1
    )
    min_assigned_chains_ratio: float = declare(
        0.0, "Least share of the query's chains that are assigned.", section="Multimers", minimum=0, maximum=1
    )
    monomer_include_mode: int = declare(0, "1 leaves out single chains.", section="Multimers", choices=(0, 1))
    expand_multimer_evalue: float = declare(
        10_000.0,
        "Beside a hit, chains are aligned by their letters up to this E-value.",
        section="Multimers",
        minimum=0,
    )
    split_memory_limit: str | None = declare(
        None,
        "Most memory to use, such as 8G.  [default: the cgroup's or the machine's]",
        section="Hardware",
        changes_results=False,
    )
    scheduler: Any = declare(
        None, "The address of a Dask scheduler, whose workers then search.", section="Hardware", changes_results=False
    )
    split_mode: str = declare(
        "query",
        "What is divided among the workers.",
        section="Hardware",
        choices=("query", "target"),
        changes_results=False,
    )
    part: str | None = declare(None, "I/N: search only the I-th of N parts of the queries, from 1.", section="Hardware")
    threads: int | None = declare(
        None,
        "Worker threads.  [default: all cores that the process may use]",
        section="Hardware",
        minimum=1,
        changes_results=False,
    )

    plugin_options: Mapping[str, Any] = field(default_factory=dict)
    """These are the values of the options that plugins declare, by name."""
    given: Mapping[str, Any] = field(default_factory=dict)
    """These are the options that the user set, by name."""
    workflow_defaults: Mapping[str, Any] = field(default_factory=dict)
    """These are the defaults that the workflow set, by name."""

    NO_FILTERS: ClassVar[dict[str, Any]] = {
        "coverage": 0.0,
        "min_seq_id": 0.0,
        "min_aln_len": 0,
        "max_accept": None,
        "max_rejected": None,
        "top": None,
        "range_culling": False,
    }

    @property
    def reads_through_stops(self) -> bool:
        return not self.per_orf if self.through_stops is None else self.through_stops

    def as_options(self) -> dict[str, Any]:
        """Return the values of the core's and the plugins' options by name, without those that are None or "auto"."""
        values = {**{option.name: getattr(self, option.name) for option in SEARCH_OPTIONS}, **self.plugin_options}
        return {name: value for name, value in values.items() if value is not None and value != "auto"}

    @property
    def counts_by_stretch(self) -> bool:
        """Return whether `max_seqs` counts for each stretch of a query, as it does unless somebody has set it."""
        return "max_seqs" not in self.given and "max_seqs" not in self.workflow_defaults

    def without_filters(self) -> Self:
        """Return a copy under which every hit that reaches `evalue` is accepted."""
        return replace(self, **self.NO_FILTERS)


@dataclass(frozen=True, kw_only=True)
class MatchSettings:
    """These options decide which columns of a multiple alignment become the positions of a profile."""

    match_mode: int = declare(
        0, "Positions are the columns of 0: the first row, or 1: enough rows.", section="Input", choices=(0, 1)
    )
    match_ratio: float = declare(
        0.5, "The share of rows that --match-mode 1 asks for.", section="Input", minimum=0, maximum=1
    )


RANK_IDENTITIES = {"species": (0.9, 0.97), "genus": (0.65, 0.945), "family": (0.55, 0.865)}
"""A label at each rank needs this identity by default: for proteins, and for DNA, where it is that of 16S genes."""


def _declare_identity(rank: str) -> Any:
    protein, dna = RANK_IDENTITIES[rank]
    text = f"2bLCA stays above {rank} if the best hit has less.  [default: {protein}; DNA {dna}]"
    return declare(None, text, section="Taxonomy", minimum=0, maximum=1)


@dataclass(frozen=True, kw_only=True)
class TaxonomySettings:
    """`classify` takes these options beside those of its search."""

    lca_mode: int = declare(
        3,
        "The common ancestor of 1: all hits, 3: those that 2bLCA keeps, 4: the tied best.",
        section="Taxonomy",
        choices=(1, 3, 4),
    )
    species_identity: float | None = _declare_identity("species")
    genus_identity: float | None = _declare_identity("genus")
    family_identity: float | None = _declare_identity("family")
    majority: float = declare(
        0.5, "A contig's taxon needs more than this share of its ORFs' votes.", section="Taxonomy", minimum=0, maximum=1
    )
    vote_mode: int = declare(
        1, "An ORF's vote weighs 0: one, 1: -log E, 2: its bits.", section="Taxonomy", choices=(0, 1, 2)
    )
    blacklist: str | None = declare(
        None, "Taxids whose clades have no say.  [default: NCBI's unclassified and other sequences]", section="Taxonomy"
    )
    lca_ranks: str | None = declare(
        None, "Add a column with the names at these ranks, such as genus,family.", section="Taxonomy"
    )
    tax_lineage: int = declare(
        0, "Add a column with the lineage, as 1: names, 2: taxids.", section="Taxonomy", choices=(0, 1, 2)
    )


@dataclass(frozen=True, kw_only=True)
class ClusterSettings:
    """`cluster` takes these options beside those of its searches."""

    cluster_mode: int | None = declare(
        None,
        "0: set cover, 1: connected components, 2: greedy by length.  [default: 0; 2 if linear or --cov-mode 1, 2]",
        section="Clustering",
        choices=(0, 1, 2),
    )
    cluster_steps: int = declare(
        2, "Searches in the cascade, of rising sensitivity.", section="Clustering", minimum=1, maximum=10
    )
    kmer_per_seq: int = declare(
        20, "K-mers kept of each sequence in the linear step.", section="Clustering", minimum=1, maximum=1000
    )
    threshold_alone: bool = declare(
        True,
        "With --tmscore-threshold or --lddt-threshold, the defaults of -e, -c and --aligner yield; 0 keeps them.",
        section="Clustering",
    )


@dataclass(frozen=True, kw_only=True)
class MsaSettings:
    """`msa` takes these options beside those of its searches."""

    pairing: str = declare(
        "greedy",
        "A complex gets a paired row for a species that two chains have (greedy), or that all have (complete).",
        section="Output",
        choices=("greedy", "complete", "none"),
    )
    filter: bool = declare(True, "0 keeps every row that was found.", section="Diversity")


@dataclass(frozen=True, kw_only=True)
class DomainSettings:
    """`annotate` takes these options beside those of its search."""

    max_overlap: float | None = declare(
        None,
        "Drop a domain if better ones cover more than this share of it; 1 keeps all.  [default: 0.25; with --clans 0]",
        section="Domains",
        minimum=0,
        maximum=1,
    )
    clans: str | None = declare(
        None,
        "Only the domains of one clan compete, by this table: Pfam-A.clans.tsv or Pfam-A.hmm.dat.",
        section="Domains",
        accepts_path=True,
    )


SETTINGS_CLASSES = (SearchSettings, MatchSettings, TaxonomySettings, ClusterSettings, MsaSettings, DomainSettings)
DECLARATIONS = {name: each for settings in SETTINGS_CLASSES for name, each in declarations_of(settings).items()}
SEARCH_OPTIONS = options_of(SearchSettings)
MULTIMER_OPTIONS = tuple(each.option for each in DECLARATIONS.values() if each.section == "Multimers")
