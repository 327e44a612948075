"""The titles of headers, the spellings of their ids, and the join with a map, against plain Python."""

import re
from unittest.mock import patch

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kinseek.base.accessions import accession
from kinseek.io.spans import Spans
from kinseek.plugin import Texts
from kinseek.store.taxonomy import joining
from kinseek.store.taxonomy.titles import spellings_of, taxids_in, titles_of

ID_PIECES = ["sp|", "gi|", "pir|", "|", "|", "sp", "UniRef", "consensus_", "_", ".", ".1", "23", "Ab", "\u00e9"]


def texts_of(pieces):
    return st.lists(st.lists(st.sampled_from(pieces), max_size=8).map("".join), min_size=1, max_size=8)


def strings(spans):
    return [text.decode() for text in spans.texts().raw()]


@given(texts_of(["\x01", " >", " ", ">", "9", "%", "a", "Z", "\t"]))
def test_titles(headers):
    (found,) = titles_of(Texts.of(headers))
    separator = r"(?<=.)\x01|(?<= )>(?=[!-~]*[A-Za-z])"
    expected = [(record, title) for record, header in enumerate(headers) for title in re.split(separator, header)]
    assert list(zip(found.records.tolist(), strings(found.texts), strict=True)) == expected


@given(texts_of([*ID_PIECES, " "]))
def test_spellings(titles):
    expected = []
    for word in ("".join(title.split()[:1]) for title in titles):
        short = word.partition("_")[2] if word.startswith("UniRef") else accession(word)
        stem, _, version = short.rpartition(".")
        expected += [word, short * (short != word), stem * version.isdecimal()]
    assert strings(spellings_of(Spans.of(Texts.of(titles)))) == expected


@given(texts_of([" OX=", "[TaxID=", "\tOX", "OX=", "=", "0", "12", "9" * 9, "9" * 19, "a", "_", "]", " "]))
def test_taxids(titles):
    found = (re.search(r"[ \t\[](?:OX|TaxID)=([0-9]{1,19})\b", title) for title in titles)
    expected = [min(int(match[1]), 2**63 - 1) if match else 0 for match in found]
    assert taxids_in(Spans.of(Texts.of(titles)), np.arange(len(titles))).tolist() == expected


@given(st.integers(0, 1 << 30), st.integers(0, 300), st.sampled_from([0, 1 << 18, 1 << 20]))
def test_the_join(seed, count, expected_texts):
    rng = np.random.default_rng(seed)
    wanted, offered = ([f"id{number}" for number in rng.integers(200, size=size)] for size in (count, 300))
    values = rng.integers(1, 1 << 62, 300)
    with patch.object(joining, "BLOCK_TEXTS", 16), joining.TextJoin(expected_texts) as join:
        for start in range(0, count, 100):
            join.want(Spans.of(Texts.of(wanted[start : start + 100])), np.arange(count)[start : start + 100])
        for start in range(0, 300, 100):
            join.offer(Spans.of(Texts.of(offered[start : start + 100])), values[start : start + 100])
        found = sorted(pair for labels, some in join.matches() for pair in zip(labels, some, strict=True))
    last = dict(zip(offered, values, strict=True))
    assert found == [(label, last[text]) for label, text in enumerate(wanted) if text in last]
