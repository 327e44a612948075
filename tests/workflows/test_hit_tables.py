"""The numbers of a saved table mean what they say, whatever its other rows have."""

import io

import pytest

import kinseek
from kinseek.base.byte_sources import ByteSource
from kinseek.io import rows
from kinseek.workflows.hit_tables import HitTableFile

HEADER = "query\ttarget\tfident\talnlen\tevalue\tbits\n"


def numbers(text):
    table = HitTableFile(ByteSource("hits", io.BytesIO(text.encode()).read))
    return {name: values.tolist() for name, values in table.numbers(next(table.blocks())).items()}


@pytest.fixture
def kept(write):
    def targets(text, **thresholds):
        count = kinseek.filter_hits(write("hits.tsv", text), output := io.BytesIO(), **thresholds)
        lines = output.getvalue().decode().replace(",", " ").splitlines()
        return [line.split()[1] for line in lines[len(lines) - count :]]

    return targets


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("0.655|1,200|1e-5|1,234", [0.655, 1200, 1e-5, 1234]),
        ("0,655|1.200|1,234|1.234", [0.655, 1200, 1.234, 1234]),
        ("0.655|120.000|1.234|123.456", [0.655, 120, 1.234, 123.456]),
        ("1|1,200|0|50", [1, 1200, 0, 50]),
        ("1|1.200|1.234|50", [1, 1200, 1.234, 50]),
        ("1.000|1,000|0|50", [1, 1000, 0, 50]),
        ("65.5%|1 200|1,5E-05|1,200.5", [0.655, 1200, 1.5e-5, 1200.5]),
        ("0,5 %|1\u00a0200|inf|1.200,5", [0.005, 1200, float("inf"), 1200.5]),
        ("99,125|1'200|1E\u221205|1\u202f200,5", [0.99125, 1200, 1e-5, 1200.5]),
        ("0.5|1,20,000|0|1.200.300", [0.5, 120_000, 0, 1_200_300]),
    ],
)
def test_a_row_s_own_numbers_decide_what_its_marks_mean(cells, expected):
    row = "q\tt\t" + cells.replace("|", "\t") + "\n"
    for other in ("", "q\tu\t0.0\t5\t0.5\t1\n", "q\tu\t0,0\t5\t0,5\t1\n"):
        found = numbers(HEADER + row + other)
        assert [found[name][0] for name in ("fident", "alnlen", "evalue", "bits")] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("1|1,000|0|50", "'1,000', which may mean 1 or 1000; save"),
        ("0.655|1.200|0|50", "'1.200', which may mean 1.2 or 1200"),
        ("0,655|1,200|0|50", "'1,200', which may mean 1.2 or 1200"),
        ("1|100|1,234|50", "'1,234', which may mean 1.234 or 1234"),
        ("0.5|12,34,5|0|50", "'12,34,5', but must be a number"),
        ("0.5|50%|0|50", "'50%', but must be a number"),
        ("inf|100|0|50", "'inf', but must be a finite number"),
        ("0.5|1e999|0|50", "'1e999', but must be a finite number"),
        ("nan|100|0|50", "'nan', but must be a number"),
        ("655|100|0|50", "'655', but must be an identity of at most 100%"),
        ("65.5|100|0|50", "'65.5', but '0.9' in line 2, so it mixes shares and percentages"),
    ],
)
@pytest.mark.parametrize("block_bytes", [16, 1000])
def test_what_is_ambiguous_is_refused(cells, cause, block_bytes, kept, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", block_bytes)
    text = HEADER + "q\tgood\t0.9\t200\t0\t50\nq\todd\t" + cells.replace("|", "\t")
    with pytest.raises(kinseek.InputError, match=f"hits.tsv, line 3: column \\d is {cause}"):
        kept(text, min_seq_id=0.5, min_aln_len=100, evalue=1)


def test_a_column_that_no_threshold_needs_may_be_odd(kept):
    text = HEADER + "q\ta\tinf\t200\tNA\t1,000\nq\tb\t0.9\t20\t0\t50\nq\tc\t65.5\t300\tnan\t50\n"
    assert kept(text, min_aln_len=100) == ["a", "c"]


def test_small_percentages_are_read_where_the_titles_tell(kept):
    body = "q\ta\t0.9\t0.9\nq\tb\t90\t90\n"
    assert kept("query\ttarget\tpident\tscovhsp\n" + body, min_seq_id=0.5, coverage=0.5, cov_mode=1) == ["b"]
    assert kept("query\ttarget\tid\ttcov\n" + body, coverage=0.5, cov_mode=1) == ["b"]


@pytest.mark.parametrize("mode", [0, 1, 5])
def test_a_length_of_zero_fails_only_its_own_row(mode, kept):
    header = "query target nident alnlen qstart qend qlen tstart tend tlen\n"
    text = header + "q a 90 100 1 100 100 1 100 100\nr none 0 0 0 0 0 0 0 0\n"
    assert kept(text, coverage=0.5, cov_mode=mode) == kept(text, min_seq_id=0.5) == ["a"]


@pytest.mark.parametrize("separator", ", ")
@pytest.mark.parametrize("others", [0, 1])
def test_a_number_that_is_split_into_two_columns_is_refused(separator, others, kept):
    text = "query,target,fident,alnlen\n" + "q,a,0.9,200\n" * others + "q,b,0.9,1,050\n"
    with pytest.raises(kinseek.InputError, match=f"line {2 + others}: has '050' after the table's 4 columns"):
        kept(text.replace(",", separator), min_aln_len=100)


def test_separators_in_a_last_column_of_text_are_no_numbers(kept):
    text = "query,target,alnlen,stitle\nq,a,200,kinase\nq,b,300,kinase, partial\nq,c,20,kinase\n"
    assert kept(text, min_aln_len=100) == ["a", "b"]


def test_a_row_that_the_sample_cuts_does_not_set_the_width(kept):
    row = "q," + "t" * 65_490 + ",0.9,100,0,0,1,100,1,100,0,50\n"
    assert len(kept("q,a,0.9,100,0,0,1,100,1,100,0,50\n" + row, min_aln_len=100)) == 2


def test_a_hit_between_records_called_query_and_target_is_no_header(kept):
    rest = "\t100\t0\t0\t1\t100\t1\t100\t0\t50\n"
    assert kept(f"q\ta\t0.2{rest}query\ttarget\t0.9{rest}q\tb\t0.9{rest}", min_seq_id=0.5) == ["target", "b"]


@pytest.mark.parametrize("taxid", ["10,000", "10.000", "9,606"])
def test_a_taxid_with_grouped_digits_is_not_taken_for_a_smaller_one(taxid):
    (block,) = rows.read_rows(ByteSource("map", io.BytesIO(f"a\t{taxid}\n".encode()).read), ord("\t"), 2)
    with pytest.raises(kinseek.InputError, match="must be a taxid"):
        block.optional_integers(1, "a taxid")


def filtered(write, text):
    kinseek.filter_hits(write("hits.csv", text), output := io.BytesIO(), evalue=1e-3)
    return output.getvalue().decode()


def test_a_hit_whose_id_starts_with_a_hash_is_no_comment(write):
    header, good = "query,target,evalue\n", "#NAME?,a,1e-50\n#7,b,1e-9\n"
    assert filtered(write, f"{header}#note, and more\n{good}# 1,2,0\n#N/A,c,5\n#{header}") == header + good
    usual = "#7\tt\t0.9\t50\t5\t0\t1\t50\t1\t50\t1e-9\t90\n"
    assert filtered(write, f"# BLASTP\n{usual}") == usual
    with pytest.raises(kinseek.InputError, match="line 2: column 3 is '#N/A'"):
        filtered(write, f"{header}#N/A,a,#N/A\n")


@pytest.mark.parametrize("block_bytes", [8, 1000])
@pytest.mark.parametrize("separator", ",;\t")
def test_a_quoted_note_may_have_line_breaks(write, monkeypatch, block_bytes, separator):
    monkeypatch.setattr(rows, "BLOCK_BYTES", block_bytes)
    good = 'query|target|note|evalue\nq|a|"good, ""x""\n\n#see paper"|1e-50\n'.replace("|", separator)
    bad = 'q|b|"two\nlines"|1\n'.replace("|", separator)
    assert filtered(write, good + bad) == good
    with pytest.raises(kinseek.InputError, match="line 7: column 4 is 'x'"):
        filtered(write, good + bad + "q|c||x\n".replace("|", separator))


def test_stray_quotes_join_no_hits(write):
    text = 'query\ttarget\tevalue\ttitle\nq\ta\t1\t"open\nq\tb\t0\tclosed"\n'
    assert filtered(write, text) == 'query\ttarget\tevalue\ttitle\nq\tb\t0\tclosed"\n'


@pytest.mark.parametrize(("title", "first"), [("V{}", 1), ('"V{}"', 1), ("X{}", 1), ("Column{}", 1), ("{}", 0)])
@pytest.mark.parametrize(("corner", "row_name"), [("", ""), (",", "1,"), ("", '"1",')])
def test_numbered_titles_stand_for_the_usual_columns(write, title, first, corner, row_name):
    header = corner + ",".join(map(title.format, range(first, first + 12))) + "\n"
    good, bad = (f"{row_name}q,t,0.9,50,5,0,1,50,1,50,{evalue},90\n" for evalue in (1e-9, 1))
    assert filtered(write, header + good + bad) == header + good
