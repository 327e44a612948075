"""Run kinseek beside the installed peers, and write the tables and the plot of docs/benchmarks.md."""

import argparse
from dataclasses import replace
from pathlib import Path

import alignments
import clusters
import conversions
import diamond_lines
import dna_profiles
import domains
import language_model
import large_alignments
import large_jobs
import long_chains
import many_cores
import nucleotides
import opening
import pipelines
import profiles
import proteins
import reads
import repeats
import scale
import scores
import shapes
import strains
import structures
import taxa
import taxon_maps
from harness import ROOT, Bench

SUITES = {
    suite.__name__: suite
    for suite in (
        proteins.curve,
        language_model.esm,
        language_model.esm_published,
        language_model.esm_sizes,
        proteins.large,
        proteins.indexed,
        proteins.proteome,
        proteins.startup,
        pipelines.modules,
        alignments.msa,
        alignments.row_filter,
        large_jobs.fast,
        large_jobs.sensitive,
        large_jobs.growth,
        diamond_lines.diamond_modes,
        diamond_lines.diamond_clients,
        repeats.repeats,
        scores.bits,
        structures.structures,
        structures.published,
        long_chains.long_chains,
        structures.million_chains,
        structures.tmalign,
        shapes.nearest_shape,
        structures.structure_clusters,
        shapes.shape_clusters,
        structures.capsids,
        nucleotides.genome,
        nucleotides.reads,
        reads.short_reads,
        reads.long_reads,
        nucleotides.dna,
        nucleotides.chromosomes,
        strains.strains,
        dna_profiles.dna_hmms,
        dna_profiles.dna_hmm_decoys,
        profiles.iterated,
        profiles.remote_rounds,
        profiles.pfam,
        profiles.annotation,
        domains.domains,
        domains.hmmer_defaults,
        domains.many_proteins,
        clusters.cascade,
        clusters.leaks,
        clusters.linear,
        repeats.peptides,
        taxa.labels,
        taxa.tree,
        many_cores.many_cores,
        scale.limited,
        scale.workers,
        scale.resident,
        opening.opening,
        taxon_maps.taxon_map,
        conversions.clustered_conversion,
        large_alignments.stockholm_memory,
        scale.plugin,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the public files that docs/benchmarks.md lists")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--skip", nargs="+", default=[], metavar="PEER", help="leave out these installed programs")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--work", type=Path, default=ROOT / "benchmarks/work", help="keeps the sets between runs")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="the folder of the page to update")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    bench = Bench(args.data.resolve(), args.work.resolve(), args.docs, args.threads, args.skip)
    for name in args.suites:
        SUITES[name](replace(bench, suite=name))


if __name__ == "__main__":
    main()
