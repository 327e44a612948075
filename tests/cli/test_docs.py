import re
import subprocess
import sys

import pytest

from helpers import QUERIES, ROOT, TARGETS, install, run
from kinseek.engine.hits.table import column_names

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# A page's snippets run as one program.
SNIPPETS = {
    page.name: code for page in PAGES if (code := "\n".join(re.findall(r"(?s)```python\n(.*?)```", page.read_text())))
}


@pytest.mark.parametrize("page", SNIPPETS)
def test_snippets_run(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "snippets.py").write_text(SNIPPETS[page])
    process = subprocess.run([sys.executable, "snippets.py"], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr


def test_the_readme_shows_the_real_output_of_its_first_search():
    shown = re.search(r"(?s)\n\n```\n(.*?)```", (ROOT / "README.md").read_text())[1]
    assert run("search", QUERIES, TARGETS, check=True).stdout.decode().startswith(shown)


def test_blasts_flags_are_translated_into_flags_that_exist():
    section = re.search(r"(?s)## BLAST\n(.*?)\n## ", (ROOT / "docs/migrating.md").read_text())[1]
    flag = r"--[a-z-]+"
    named = set(re.findall(f"[` ]({flag})", section))
    assert named and named <= set(re.findall(flag, run("search", "--help").stdout.decode()))


def test_every_column_is_documented():
    documented = set(re.findall(r"`(\w+)`", "".join(page.read_text() for page in PAGES)))
    assert column_names() <= documented


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else []
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ], f"{page.name}: {anchor}"


def test_the_tutorial_gives_an_installed_plugin(write, tmp_path):
    text = (ROOT / "docs/plugins.md").read_text()
    write("package/pyproject.toml", re.search(r"(?s)```toml\n(.*?)```", text)[1])
    write("package/kinseek_groups.py", re.search(r"(?s)```python\n(.*?)```", text)[1])
    environment = install(tmp_path / "package", tmp_path / "site")
    assert run("search", QUERIES, TARGETS, "--alphabet", "groups", env=environment, check=True).stdout
