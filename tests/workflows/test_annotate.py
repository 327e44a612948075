import html
import io
import re
from urllib.parse import unquote

import numpy as np
import pytest

import hmms
import kinseek
from helpers import assert_refused, fasta_text, gene_for, random_dna, reverse_complement, run
from hmms import domains_by_pyhmmer, domains_of

CLANS_TSV = (
    "KS00002\tCL0001\tFirst\tmedium\tThe medium family\nKS00005\tCL0001\tFirst\tcousin\t\nKS00001\t\t\tshort\tAlone\n"
)
CLANS_DAT = "".join(
    f"# STOCKHOLM 1.0\n#=GF ID   {name}\n#=GF AC   KS0000{number}.9\n#=GF DE   A family\n{clan}//\n"
    for name, number, clan in (("a", 2, "#=GF CL   CL0001\n"), ("b", 5, "#=GF CL   CL0001\n"), ("short", 1, ""))
)


@pytest.fixture
def models(write):
    return write("models.hmm", hmms.text())


def only(*names):
    return {name: hmms.proteins()[name] for name in names}


def families(proteins, models, **options):
    return {
        result.query: [hit.target for hit in result.hits] for result in kinseek.annotate(proteins, models, **options)
    }


def written(proteins, models, format, **options):
    stream = io.BytesIO()
    kinseek.annotate(proteins, models, **options).write(stream, format=format)
    return stream.getvalue().decode()


def test_the_default_is_the_gathering_cutoffs_if_all_profiles_have_them(models, write):
    expected = domains_by_pyhmmer(hmms.proteins(), bit_cutoffs="gathering")
    assert domains_of(kinseek.annotate(hmms.proteins(), models, max_overlap=1)).keys() == expected.keys()
    lacking = write("lacking.hmm", re.sub(r"GA .*\n", "", hmms.text(), count=1))
    by_evalue = {key for key, (evalue, _) in domains_by_pyhmmer(hmms.proteins()).items() if evalue <= 1e-3}
    assert domains_of(kinseek.annotate(hmms.proteins(), lacking, max_overlap=1)).keys() == by_evalue != expected.keys()


def test_the_better_of_overlapping_domains_stays_and_rows_follow_the_protein(models):
    proteins = only("two", "repeats", "stranger")
    assert sorted(families(proteins, models, max_overlap=1)["two"]) == ["cousin", "guest", "medium"]
    assert families(proteins, models) == {"two": ["guest", "medium"], "repeats": ["short"] * 3, "stranger": []}


def test_a_domain_in_an_insertion_of_another_stays(write):
    text = re.sub(r"(?m)^( +130 .*\n.*\n).*", r"\1 0.69315 0.69315 * 4.00000 0.01849 0.69315 0.69315", hmms.text())
    (result,) = kinseek.annotate(only("nested"), write("models.hmm", text))
    host, guest = result.hits
    assert (host.target, guest.target) == ("long", "guest") and host.qstart < guest.qstart < guest.qend < host.qend


@pytest.mark.parametrize(
    "text", [CLANS_TSV, CLANS_DAT, "medium,CL0001\r\ncousin,CL0001\r\n"], ids=["tsv", "dat", "csv"]
)
def test_only_the_members_of_a_clan_compete(text, models, write):
    (result,) = kinseek.annotate(only("two"), models, clans=write("clans", text))
    assert [(hit.target, hit.clan) for hit in result.hits] == [("guest", ""), ("medium", "CL0001")]
    apart = write("apart", text.replace("CL0001", "CL0002", 1))
    assert sorted(families(only("two"), models, clans=apart)["two"]) == ["cousin", "guest", "medium"]


def test_a_table_gives_each_profile_its_threshold(models, write, caplog):
    copies = next(kinseek.annotate(only("repeats"), models)).hits
    whole, best = copies[0].seqbits, max(hit.bits for hit in copies)

    def found(row, **options):
        table = write(
            "ko_list",
            f"knum\tthreshold\tscore_type\tF-measure\tdefinition\n{row}\t0.9\tan enzyme, A\nguest\t-\t-\t-\tb\n",
        )
        results = kinseek.annotate(only("repeats", "stop"), models, thresholds=table, **options)
        return [(hit.target, hit.definition) for result in results for hit in result.hits]

    assert found(f"short\t{whole - 0.1}\tfull") == [("short", "an enzyme, A")] * 3
    assert "4 profiles have no threshold" in caplog.text
    assert len(found(f"KS00001\t{best - 0.01}\tdomain")) == len(found(f"KS00001.1\t{whole - 1}\t{best - 0.01}")) == 1
    assert found(f"short\t{whole + 0.1}\tfull") == found(f"short\t{best + 0.1}\tdomain") == []
    assert found(f"short\t{whole + 0.1}\tfull", cut_ga=True) == [("guest", "b")]


def test_contigs_give_the_domains_of_their_orfs_in_bases(models):
    rng = np.random.default_rng(1)
    protein = hmms.proteins()["two"]
    gene = "TAA" + gene_for(protein, rng) + "TAA"
    contig = random_dna(100, rng) + gene + random_dna(50, rng) + reverse_complement(gene)
    (of_protein,), (of_contig,) = (kinseek.annotate({"q": each}, models) for each in (protein, contig))
    forward = [(hit.target, hit.bits, 101 + 3 * hit.envstart, 103 + 3 * hit.envend) for hit in of_protein.hits]
    backward = [(name, bits, len(contig) + 101 - start, len(contig) + 101 - end) for name, bits, start, end in forward]
    assert [(hit.target, hit.bits, hit.envstart, hit.envend) for hit in of_contig.hits] == forward + backward[::-1]
    rows = [line.split("\t") for line in written({"q": contig}, models, "gff3").splitlines()[1:]]
    assert [row[6] for row in rows] == list("++--") and all(int(row[3]) < int(row[4]) for row in rows)
    assert families({"none": "TAATAGTGA" * 5}, models, query_type="dna") == {"none": []}


def test_the_table_has_names_and_one_decimal(models, write):
    process = run("annotate", write("p.faa", fasta_text(only("stop"))), models, check=True)
    row = dict(zip(*(line.split("\t") for line in process.stdout.decode().splitlines()), strict=True))
    assert (row["target"], row["tacc"], row["tdesc"], row["qlen"]) == ("guest", "KS00004.1", "The guest family", "71")
    assert re.fullmatch(r"\d+\.\d", row["bits"]) and re.fullmatch(r"\d\.\d+E-\d+", row["seqevalue"])
    assert list(kinseek.annotate(only("stop"), models).to_pandas()) == list(row)


def test_users_text_stays_text(write):
    text = '<img src=x onerror="a">;b=c,%41&'
    models = write("models.hmm", hmms.text().replace("The guest family", text))
    proteins = {f"<b>;é {text}": hmms.proteins()["stop"], "bare": hmms.proteins()["stranger"]}
    (cells,) = (line.split("\t") for line in written(proteins, models, "gff3").splitlines()[1:])
    attributes = dict(each.split("=") for each in cells[8].split(";"))
    assert (unquote(cells[0]), unquote(attributes["Note"]), attributes["Name"]) == ("<b>;é", text, "guest")
    page = written(proteins, models, "html")
    assert "<img" not in page and page.count(html.escape(text)) == 3 and page.count("<section") == 2


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--thresholds", "short\t30\nmedium\tmany\n", "table, line 2: expected a profile's name"),
        ("--thresholds", "short 30 half\n", "line 1: the third column"),
        ("--thresholds", "short 30\nshort 31\n", "line 2: gives short a second threshold"),
        ("--thresholds", "", "table: has no thresholds"),
        ("--thresholds", "other 30\n", "lists none of the profiles"),
        ("--clans", "PF00001\tCL0192\n", "table: lists none of the profiles"),
        ("--clans", CLANS_DAT[:-3], "table: is truncated"),
    ],
)
def test_bad_tables_are_refused(flag, text, message, models, write):
    assert_refused(
        run("annotate", write("p.faa", fasta_text(only("two"))), models, flag, write("table", text)), message
    )


def test_swapped_arguments_are_refused(models, write):
    assert_refused(run("annotate", models, write("p.faa", fasta_text(only("two")))), "the proteins come first")


def test_one_model_without_statistics_does_not_change_the_scale_of_the_others(write):
    lacking = write("lacking.hmm", re.sub(r"(STATS .*\n)+", "", hmms.text(), count=1))
    with pytest.raises(kinseek.InputError, match=r"record short: has no STATS lines.*--rescorer none"):
        families(hmms.proteins(), lacking)
    assert any(families(hmms.proteins(), lacking, rescorer="none").values())


@pytest.mark.parametrize("change", ["--thresholds", "--clans", "--max-overlap"])
def test_a_search_is_not_resumed_with_other_tables(models, write, tmp_path, change):
    proteins, output = write("p.faa", fasta_text(hmms.proteins())), tmp_path / "out.tsv"
    options = {"thresholds": write("bits", "medium 30\n"), "clans": write("clans", CLANS_TSV), "max_overlap": 0.5}

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        kinseek.annotate(proteins, models, progress=interrupt, **options).write(output, resume=True)
    if change == "--max-overlap":
        options["max_overlap"] = 1
    else:
        path = options[change.removeprefix("--")]
        path.write_text(path.read_text().replace("30", "31").replace("CL0001", "CL0002"))
    with pytest.raises(kinseek.OptionError, match=f"cannot resume, as {change} changed"):
        kinseek.annotate(proteins, models, **options).write(output, resume=True)
