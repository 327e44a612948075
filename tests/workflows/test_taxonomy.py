import gzip
import io
import shutil

import numpy as np
import pytest
from Bio.Data import CodonTable
from hypothesis import given, settings
from hypothesis import strategies as st

import kinseek
from browser import evaluate, needs_browser
from helpers import (
    assert_refused,
    exported,
    fasta_text,
    hits,
    mutate,
    random_dna,
    random_protein,
    reverse_complement,
    run,
    substituted,
    table,
)
from kinseek.engine.pipeline import Pipeline
from kinseek.store.taxonomy import joining, titles
from kinseek.store.taxonomy.dump import read_taxdump
from kinseek.store.taxonomy.tree import Taxonomy
from kinseek.workflows.taxonomy import lca
from taxa import BIG, PROTEINS, TAGGED, TREE, write_dump

CODONS = {residue: codon for codon, residue in CodonTable.standard_dna_table.forward_table.items()}
RNG = np.random.default_rng(0)
QUERIES = {
    "same": PROTEINS["g0t12"],
    "near": mutate(PROTEINS["g1t12"], 0.2, RNG),
    "far": mutate(PROTEINS["g2t21"], 0.6, RNG),
    "none": random_protein(150, RNG),
}


@pytest.fixture(scope="module")
def dump(tmp_path_factory):
    return write_dump(tmp_path_factory.mktemp("dump"))


@pytest.fixture(scope="module")
def database(dump):
    extra = {"vector OX=32630": PROTEINS["g0t12"], "unmapped": PROTEINS["g0t12"]}
    return kinseek.Database.create(dump / "db.h5", TAGGED | extra, taxdump=dump)


def taxids(database):
    taxonomy = Taxonomy.of("", database._internal.records)
    return taxonomy.taxids[taxonomy.record_nodes].tolist()


def labels(query, database, **options):
    return [label.taxid for label in kinseek.classify(query, database, **options)]


@settings(max_examples=40)
@given(st.integers(0, 1 << 30), st.integers(1, 40), st.sampled_from([0.3, 0.5, 1.0]))
def test_ancestors_and_votes_follow_their_definition(tmp_path_factory, seed, size, majority):
    rng = np.random.default_rng(seed)
    ids = (rng.permutation(size) * (1 << 50) + 100).tolist()
    tree = {taxid: (ids[rng.integers(place or 1)], "clade", f"n{taxid}") for place, taxid in enumerate(ids)}
    taxonomy = Taxonomy(read_taxdump(str(write_dump(tmp_path_factory.mktemp("tree"), tree))))

    def ancestors(taxid):
        return {taxid} | (ancestors(tree[taxid][0]) if taxid != ids[0] else set())

    voters, records, weights = rng.choice([0, *ids], 20), np.sort(rng.integers(5, size=20)), rng.random(20)
    nodes = taxonomy.nodes_of(voters)
    common, votes = (
        taxonomy.common_ancestors(nodes, records, 5),
        lca.vote(taxonomy, nodes, records, weights, 5, majority),
    )
    for record in range(5):
        own = [
            (ancestors(taxid), weight)
            for taxid, weight in zip(voters[records == record], weights[records == record], strict=True)
            if taxid
        ]
        shares = {
            taxid: sum(weight for above, weight in own if taxid in above) / sum(weight for _, weight in own)
            for taxid in ids
            if own
        }
        for found, bar in ((common, 1), (votes.nodes, majority)):
            passing = [taxid for taxid, share in shares.items() if share > bar or share == 1]
            assert taxonomy.taxids[found[record]] == max(
                passing, key=lambda t: (len(ancestors(t)), shares[t]), default=0
            )


@given(st.integers(0, 1 << 30), st.integers(1, 30), st.sampled_from(["genus", "absent"]))
@settings(max_examples=20)
def test_nodes_are_raised_above_the_highest_taxon_of_a_rank(tmp_path_factory, seed, size, rank):
    rng = np.random.default_rng(seed)
    tree = {n: (rng.integers(1, max(2, n)), rng.choice(["genus", "clade"]), f"n{n}") for n in range(1, size + 1)}
    taxonomy = Taxonomy(read_taxdump(str(write_dump(tmp_path_factory.mktemp("tree"), tree))))
    nodes = range(len(taxonomy.taxids))
    assert taxonomy.above(np.array(nodes), rank).tolist() == [
        next((taxonomy.parents[step] for step in taxonomy.path(node) if taxonomy.rank(step) == rank), node)
        for node in nodes
    ]


def test_32_threads_write_the_same_labels(database, monkeypatch):
    genes = ["".join(map(CODONS.get, protein)) for protein in QUERIES.values()]
    reads = {f"r{number}": genes[number % 4][number % 200 :][:150] for number in range(1200)}

    def written(threads):
        files = {name: io.BytesIO() for name in ("output", "report", "tophit_aln")}
        kinseek.classify(reads, database, threads=threads, tax_lineage=1).write(**files)
        return [file.getvalue() for file in files.values()]

    expected = written(1)
    monkeypatch.setattr(Pipeline, "batch_records", 30)
    assert written(32) == expected and expected[0].count(b"\n") == len(reads) and all(expected)


def test_the_modes(database):
    assert labels(QUERIES, database, family_identity=0) == [12, 11, 10, 0]
    assert labels(QUERIES, database, lca_mode=4) == [12, 12, 21, 0]
    assert labels(QUERIES, database, lca_mode=1) == [10, 10, 10, 0]
    assert labels(QUERIES, database, blacklist="")[0] == 1
    assert labels(QUERIES, database, blacklist="12,28384")[:2] == [11, 11]


def test_a_distant_best_hit_names_no_genus_or_family(tmp_path):
    protein = PROTEINS["g0t12"]
    database = kinseek.Database.create(tmp_path / "db.h5", {"a OX=12": protein}, taxdump=write_dump(tmp_path / "dump"))
    # Of every 20 residues, so many stay.
    queries = {
        f"q{kept}": "".join(letter if at * 7 % 20 < kept else "X" for at, letter in enumerate(protein))
        for kept in (14, 12, 8)
    }
    assert labels(queries, database) == [11, 10, 2]
    assert labels(queries, database, species_identity=0.65) == [12, 10, 2]
    assert labels(queries, database, genus_identity=0.8, family_identity=0) == [10, 10, 10]
    assert labels(queries, database, lca_mode=4) == [12, 12, 12]


def test_the_default_blacklist_needs_ncbis_names(tmp_path):
    dump = write_dump(tmp_path / "dump", TREE | {28384: (1, "genus", "Gamma")})
    assert (
        labels(QUERIES, kinseek.Database.create(tmp_path / "db.h5", {"a OX=32630": QUERIES["same"]}, taxdump=dump))[0]
        == 32630
    )


def test_contigs_vote(database):
    def contig(*names):
        return "TAA".join(["", *("".join(map(CODONS.get, PROTEINS[name])) for name in names), ""])

    contigs = {
        "most": contig("g1t12", "g2t12", "g3t21"),
        "split": reverse_complement(contig("g1t12", "g2t13")),
        "short": "ACGT",
    }
    kinseek.classify(contigs, database, vote_mode=0).write(stream := io.BytesIO())
    assert stream.getvalue().decode().splitlines() == [
        "most\t12\tspecies\tAlpha prima\t3\t3\t2\t0.667",
        "split\t11\tgenus\tAlpha\t2\t2\t2\t1.000",
        "short\t0\tno rank\tunclassified\t0\t0\t0\t0.000",
    ]
    assert labels(contigs, database, majority=0.9) == [10, 11, 0]


def test_proteins_and_peptides_are_labelled_by_genomes(dump, tmp_path):
    genes = {header: "TAA" + "".join(map(CODONS.get, protein)) + "TAA" for header, protein in TAGGED.items()}
    genomes = kinseek.Database.create(tmp_path / "genomes.h5", genes, taxdump=dump)
    alone = labels(QUERIES, genomes)
    assert alone[0] == 12 and alone[3] == 0
    assert labels(QUERIES | {"peptide": PROTEINS["g0t12"][:25]}, genomes)[:4] == alone
    assert labels(QUERIES, genomes, frameshift=15)[0] == 12


def test_the_genes_of_a_long_read_vote_once_each(database):
    genes = ("".join(map(CODONS.get, PROTEINS[name])) for name in ("g1t12", "g2t12", "g3t21"))
    read = "TAA".join(gene[:150] + gene[151:300] + "A" + gene[300:] for gene in genes)
    (label,) = kinseek.classify({"read": read}, database, preset="long-reads", vote_mode=0)
    assert (label.taxid, label.retained, label.agreeing) == (12, 3, 2)


def test_the_files_of_easy_taxonomy(database, write, tmp_path):
    flags = ["--lca-ranks", "species,genus,realm", "--tax-lineage", 1]
    run(
        "easy-taxonomy",
        write("q.fasta", fasta_text(QUERIES)),
        database.path,
        "out",
        "tmp",
        *flags,
        cwd=tmp_path,
        check=True,
    )
    lines = {
        name: (tmp_path / f"out_{name}").read_text().splitlines()
        for name in ("lca.tsv", "report", "tophit_aln", "tophit_report")
    }
    assert lines["lca.tsv"][1::2] == [
        "near\t11\tgenus\tAlpha\tuc_Alpha;Alpha;unknown\td_Bacteria;f_Alphaceae;g_Alpha",
        "none\t0\tno rank\tunclassified\t\t",
    ]
    assert lines["report"] == [
        "25.0000\t1\t1\tno rank\t0\tunclassified",
        "75.0000\t3\t0\tno rank\t1\troot",
        "75.0000\t3\t1\tdomain\t2\t  Bacteria",
        "50.0000\t2\t0\tfamily\t10\t    Alphaceae",
        "50.0000\t2\t1\tgenus\t11\t      Alpha",
        "25.0000\t1\t1\tspecies\t12\t        Alpha prima",
    ]
    assert [line.split()[:2] for line in lines["tophit_aln"]] == [
        ["same", "g0t12"],
        ["near", "g1t12"],
        ["far", "g2t21"],
    ]
    assert lines["tophit_report"][0] == "g0t12\t1\t1.000\t1.000\t1.000\t12\tspecies\tAlpha prima"


def test_coverage_counts_overlaps_once(database):
    parts = {f"p{start}": PROTEINS["g3t21"][start : start + 60] for start in (0, 30, 140)}
    kinseek.classify(parts, database).write(io.BytesIO(), tophit_report=(stream := io.BytesIO()))
    assert stream.getvalue() == b"g3t21\t3\t0.750\t0.900\t1.000\t21\tspecies\tBeta prima\n"


@needs_browser
def test_the_chart_zooms(database, tmp_path):
    kinseek.classify(PROTEINS | QUERIES, database, family_identity=0).write(io.BytesIO(), html=tmp_path / "chart.html")
    seen = evaluate(
        tmp_path / "chart.html",
        """const state = () => [texts("#focus")[0], texts("#children td:first-child")], before = state();
        click(all("path").find(sector => sector.textContent.startsWith("Alpha (genus)")));
        const zoomed = state();
        click(all("circle")[0]);
        return [before, zoomed, state()[0], all("b").length];""",
    )
    assert seen == [
        ["all queries: 22", ["unclassified", "Alphaceae"]],
        ["Alpha: 14", ["Alpha prima", TREE[13][2]]],
        "Alphaceae: 21",
        0,
    ]


@pytest.mark.parametrize(
    "text",
    [
        "A1.2\t12\nsp|P2|X_Y\t13\nP3\t98\nother\t21\n",
        "id,taxon\r\nA1,12\r\nP2,13\r\nUniRef50_P3,12",
        "# a comment\nA1.2   12\n\nP2 13\nP3 99\n",
        "accession\taccession.version\ttaxid\tgi\nA1\tA1.1\t12\t5\nP2\tP2.1\t13\t6\nP3\tP3.1\t12\tna\n",
        "A1\tA1.2\t12\t5\nP2\tP2.1\t13\t6\nP3\tP3.1\t12\tna\n",
        "accession.version\ttaxid\nA1.2\t12\nP2\t13\nP3\t12\n",
        "A1\tGI\t21\nA1\tNCBI_TaxID\t12\nP2\tUniProtKB-ID\tX_Y\nP2\tNCBI_TaxID\t13\nP3\tNCBI_TaxID\t12\n",
        "".join(
            name + "\tX_Y" + "\t" * 11 + taxid + "\t" * 9 + "\n"
            for name, taxid in (("A1", "12"), ("P2", "13"), ("P3", "12"), ("P9", ""))
        ),
    ],
)
def test_map_layouts(text, dump, write, tmp_path):
    records = dict.fromkeys(
        ["A1.2 OX=21", "sp|P2|X_Y", "UniRef50_P3", f"d TaxID={BIG}", "e OX=77", "f OX=555", "g"], "MKVLE"
    )
    made = kinseek.Database.create(
        tmp_path / "db.h5", records, taxdump=dump, taxon_map=write("map.gz", gzip.compress(text.encode()))
    )
    assert taxids(made) == [12, 13, 12, BIG, 0, 0, 0]
    assert made.report.counts == {"unmapped_records": 1, "deleted_taxids": 1, "unknown_taxids": 1}


@pytest.mark.parametrize("separator", ["\x01", " >"])
@pytest.mark.parametrize("given_in", ["one map", "two maps", "titles", "both", "a later map"])
def test_joined_titles_get_their_common_ancestor(separator, given_in, dump, write, tmp_path):
    # A taxid that is merged stands for its successor. One that is deleted, unknown or absent counts only alone.
    taxa = [[12, 13], [12, 99], [13, 12, 21], [0, 13], [77, 555, 12], [0, 77], [12, 30], [21]]
    names = [[(f"WP_{record}{place}", taxid) for place, taxid in enumerate(own)] for record, own in enumerate(taxa)]
    first, later = [own[0] for own in names], [title for own in names for title in own[1:]]
    tagged = {"titles": first + later, "both": later, "a later map": first}.get(given_in, [])
    mapped = {"one map": [first + later], "two maps": [later, first], "both": [first]}.get(given_in, [])

    def title(name, taxid):
        return f"ref|{name}.1| with >90% identity" + f" OX={taxid}" * ((name, taxid) in tagged and taxid > 0)

    def map_of(titles):
        return write(f"{len(titles)}{titles[0][0]}.tsv", "".join(f"{name}\t{taxid}\n" for name, taxid in titles))

    records = {separator.join(title(*each) for each in own): "MKVLE" for own in names}
    made = kinseek.Database.create(tmp_path / "db.h5", records, taxdump=dump, taxon_map=list(map(map_of, mapped)))
    if given_in == "a later map":
        made.append(taxon_map=map_of(later))
    assert taxids(made) == [11, 12, 10, 13, 12, 0, 1, 21] and made.report.counts == {"deleted_taxids": 1}


def test_a_map_in_many_parts_and_batches(dump, write, tmp_path, monkeypatch):
    monkeypatch.setattr(titles, "BATCH_RECORDS", 7)
    monkeypatch.setattr(joining, "TEXTS_PER_PART", 10)
    records = {f"gene.{number}" + "\x01other" * (number % 3 == 0): "MKVLE" for number in range(100)}
    lines = "".join(f"gene.{number}\t{taxid}\n" for taxid in (21, 12) for number in range(0, 200, 2))
    taxon_map = write("map.tsv", f"{lines}gene\t21\nother\t13\n")
    made = kinseek.Database.create(tmp_path / "db.h5", records, taxdump=dump, taxon_map=taxon_map)
    assert taxids(made) == ([11, 21, 12, 10, 12, 21] * 17)[:100]


def test_a_taxonomy_is_added_and_survives_changes(dump, write, tmp_path):
    path, archive = tmp_path / "db.h5", shutil.make_archive(tmp_path / "dump", "gztar", write_dump(tmp_path / "dump"))
    kinseek.Database.create(path, {"a": PROTEINS["g0t12"], "b": PROTEINS["g0t13"]}).create_index()
    assert_refused(run("taxonomy", path, path), "has no taxonomy")
    assert_refused(run("search", path, path, "--format-output", "taxid"), "has no taxonomy")
    run("createdb", "--taxdump", archive, "--taxon-map", write("map.tsv", "a\t12\n"), "-o", path, check=True)
    database = kinseek.Database.open(path)
    database.append({"c OX=21": PROTEINS["g0t21"], "d": "MKVLE"}, taxon_map=write("more.tsv", "d\t13\n"))
    database.append(taxdump=dump)
    assert taxids(database) == [12, 0, 21, 13] and "kmer index" in database.info()
    assert table(QUERIES, database, "target,taxid,taxname,taxlineage", sensitivity=7).splitlines()[:3] == [
        "a\t12\tAlpha prima\td_Bacteria;f_Alphaceae;g_Alpha;s_Alpha prima",
        "b\t0\tunclassified\t",
        "c\t21\tBeta prima\td_Bacteria;f_Alphaceae;g_Beta;s_Beta prima",
    ]


@pytest.mark.parametrize("prefilter", ["gapless", "kmer", "none"])
def test_a_taxon_list_comes_before_the_cut(database, prefilter):
    query = {"q": PROTEINS["g0t12"]}
    (hit,) = hits(query, database, taxon_list="10,!11", max_seqs=1, prefilter=prefilter)
    assert (hit.target, hit.evalue) == next((h.target, h.evalue) for h in hits(query, database) if h.taxid == 21)
    assert not hits(query, database, taxon_list="30", prefilter=prefilter)


def test_a_taxon_list_in_export(database):
    assert exported(database, taxon_list=str(BIG)) == fasta_text(
        {name: text for name, text in TAGGED.items() if "t21" in name}
    )
    assert exported(database, taxon_list="!2").split()[::3] == [">vector", ">unmapped"]
    assert_refused(run("export", database.path, "--taxon-list", "555"), "555", "not in")


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("nodes.dmp", "1|1|a|\n2|x|b|\n", "nodes.dmp, line 2: column 2 is 'x'"),
        ("nodes.dmp", "1|1|a|\n2|5|b|\n", "parent 5 of the taxid 2 is missing"),
        ("nodes.dmp", "1|1|a|\n2|10|b|\n10|2|c|\n", "cycle"),
        ("nodes.dmp", "1|1|a|\n2|2|b|\n", "must have one, the root"),
        ("nodes.dmp", "1|1|a|\n5|1|b|\n", "5 has no scientific name"),
        ("names.dmp", "", "has no names.dmp"),
        ("map.tsv", "a\t12\nb\ttwelve\n", "map.tsv, line 2: column 2 is 'twelve'"),
        ("map.tsv", "a\n", "an id and a taxid"),
    ],
)
def test_bad_files_are_refused(file, text, cause, write, tmp_path):
    write_dump(tmp_path), write("map.tsv", "a\t1\n"), write(file, text)
    with pytest.raises(kinseek.InputError, match=cause):
        kinseek.Database.create(tmp_path / "db.h5", PROTEINS, taxdump=tmp_path, taxon_map=tmp_path / "map.tsv")
    assert not (tmp_path / "db.h5").exists()


@pytest.mark.parametrize(("identity", "taxid"), [(0.99, 12), (0.96, 11), (0.9, 10), (0.8, 2)])
def test_a_genes_identity_limits_its_rank(identity, taxid, dump, tmp_path):
    rng = np.random.default_rng(6)
    gene = random_dna(1000, rng)
    database = kinseek.Database.create(tmp_path / "db.h5", {"gene OX=12": gene}, taxdump=dump)
    query = substituted(gene, rng.choice(range(12, 988), round(1000 * (1 - identity)), replace=False))
    assert labels({"q": query, "other strand": reverse_complement(query)}, database) == [taxid] * 2


def test_targets_without_a_say_do_not_hide_one_that_has(dump, tmp_path):
    protein = PROTEINS["g0t12"]
    silent = {f"v{n} OX=32630": protein for n in range(40)} | {f"u{n}": protein for n in range(40)}
    labelled = {"known OX=12": substituted(protein, range(5, 200, 40), "ACDEFGHIKLMNPQRSTVWY")}
    database = kinseek.Database.create(tmp_path / "db.h5", silent | labelled, taxdump=dump)
    assert labels({"q": protein}, database, max_seqs=10) == [12]
