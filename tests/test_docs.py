import re
import subprocess
import sys

import pytest

from helpers import ROOT
from kinseek.engine.table import column_names

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = {page.name: code for page in PAGES for code in re.findall(r"(?s)```python\n(.*?)```", page.read_text())[:1]}


@pytest.mark.parametrize("page", SNIPPETS)
def test_snippets_run(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    process = subprocess.run([sys.executable, "-c", SNIPPETS[page]], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr


def test_every_column_is_documented():
    documented = set(re.findall(r"`(\w+)`", "".join(page.read_text() for page in PAGES)))
    assert column_names() <= documented
