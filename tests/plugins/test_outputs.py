import io
import json
import re

import pyarrow.parquet
import pytest
from Bio import SearchIO

import kinseek
from browser import evaluate, needs_browser
from helpers import QUERIES, TARGETS, fasta_text, hits, read_fasta, run, table

HOSTILE = "</script><img/src=x/onerror=document.title='owned'> <!-- & \"é\""


def written(format, query=QUERIES, target=TARGETS, **options):
    stream = io.BytesIO()
    kinseek.search(query, target).write(stream, format=format, **options)
    return stream.getvalue()


def test_tsv_is_the_table_under_its_header():
    assert written("tsv", format_output="query,bits").decode() == "query\tbits\n" + table(
        QUERIES, TARGETS, "query,bits"
    )


def test_biopython_reads_blast6():
    parsed = [
        hsp for result in SearchIO.parse(io.StringIO(written("blast6").decode()), "blast-tab") for hsp in result.hsps
    ]
    expected = hits(QUERIES, TARGETS)
    assert [(hsp.hit_id, hsp.query_start + 1, hsp.hit_end) for hsp in parsed] == [
        (h.target, h.qstart, h.tend) for h in expected
    ]
    assert [hsp.ident_pct for hsp in parsed] == pytest.approx([hit.pident for hit in expected], abs=1e-3)


def test_json_lines_and_parquet_keep_exact_values(tmp_path):
    expected = [{"target": hit.target, "evalue": hit.evalue, "qend": hit.qend} for hit in hits(QUERIES, TARGETS)]
    assert list(map(json.loads, written("jsonl", format_output="target,evalue,qend").splitlines())) == expected
    run(
        "search",
        QUERIES,
        TARGETS,
        "--format",
        "parquet",
        "--format-output",
        "target,evalue,qend",
        "-o",
        tmp_path / "x",
        check=True,
    )
    assert pyarrow.parquet.read_table(tmp_path / "x").to_pylist() == expected
    empty = pyarrow.parquet.read_table(io.BytesIO(written("parquet", {"none": "MKWWCHHYF"})))
    assert (len(empty), empty.num_columns) == (0, 12)


def test_pairwise_text_numbers_its_lines_on_either_strand():
    protein = "MKWCHYFPDERNQWCHMYF" * 2 + "WYCHPMFKDEWNCQRHYWACDEFGHIKL"
    codons = dict(
        zip(
            "ACDEFGHIKLMNPQRSTVWY",
            [
                "GCT",
                "TGT",
                "GAT",
                "GAA",
                "TTT",
                "GGT",
                "CAT",
                "ATT",
                "AAA",
                "CTG",
                "ATG",
                "AAT",
                "CCG",
                "CAG",
                "CGT",
                "TCT",
                "ACC",
                "GTT",
                "TGG",
                "TAT",
            ],
            strict=True,
        )
    )
    reverse = "".join(map(codons.get, protein))[::-1].translate(str.maketrans("ACGT", "TGCA"))
    text = written("pairwise", {"gene": reverse}, {"protein": protein[:61] + "E" + protein[62:]}).decode()
    lines = re.findall(r"(?m)^(Query|Target) +(\d+)  (\w+)  (\d+)$", text)
    assert [(side, int(start), int(end)) for side, start, _, end in lines[:4]] == [
        ("Query", 198, 19),
        ("Target", 1, 60),
        ("Query", 18, 1),
        ("Target", 61, 66),
    ]
    assert "Identities = 65/66 (98%)" in text and "  F HIKL\n" in text
    assert b"No hits." in written("pairwise", {"none": "MKWWCHHYF"})


@needs_browser
def test_the_report_sorts_filters_and_shows_text_as_text(write):
    name, sequence = next(iter(read_fasta(QUERIES).items()))
    targets = write("t.fa", TARGETS.read_text() + f">{HOSTILE}\n{sequence}\n")
    queries = write("q.fa", fasta_text({name: sequence, HOSTILE: "MKWWCHHYF"}))
    page, expected = write("report.html", written("html", queries, targets)), hits(queries, targets)
    assert not re.search(rb"https?://", page.read_bytes())
    seen = evaluate(
        page,
        """
        const targets = () => texts("tr.hit td:first-child"), seen = { first: targets(), bars: all("#picture div").length };
        click(all("th button")[4]); seen.byIdentity = texts("tr.hit td:nth-child(5)").map(parseFloat);
        type("filter", "ONERROR"); seen.filtered = texts("tr.hit td:nth-child(-n+2)").join(" ");
        click(all("tr.hit")[0]); seen.same = texts(".alignment .same").join("").length;
        type("filter", ""); type("limit", "1e-60"); seen.strong = targets().length;
        click(all("#queries button")[1]); seen.second = texts("#header, #facts");
        return { ...seen, title: document.title, images: all("img").length };
    """,
    )
    assert seen == {
        "first": [hit.target for hit in expected],
        "bars": len(expected),
        "byIdentity": pytest.approx(sorted(hit.pident for hit in expected), abs=0.06),
        "filtered": HOSTILE,
        "same": 2 * len(sequence),
        "strong": sum(hit.evalue <= 1e-60 for hit in expected),
        "second": [HOSTILE, "Length 9. No hits."],
        "title": "kinseek report",
        "images": 0,
    }


@needs_browser
def test_a_report_of_500_queries_draws_one_at_a_time(write):
    sequences = list(read_fasta(QUERIES).values())
    page = write("report.html", written("html", {f"query{n}": sequences[n % 4] for n in range(500)}))
    seen = evaluate(
        page,
        """
        type("find", "query499"); const left = all("#queries button:not([hidden])"); click(left[0]);
        return [left.length, texts("#header")[0], all("tr.hit").length, all("main *").length < 1000];
    """,
    )
    assert seen == [1, "query499", len(hits({"q": sequences[3]}, TARGETS)), True]
