"""Runs the Python blocks of the README and of each page under docs/.

A page's blocks run in order as one script, in a fresh process and an empty directory. A block
whose fence comes after the line ``<!-- not run -->`` is only checked for syntax.
"""

import ast
import os
import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"(?P<skip><!-- not run -->\s*?)?^ *```py(?:thon)? *\n(?P<code>.*?)^ *```", re.M | re.S
)


def script_of(text):
    """The runnable blocks, each on the lines that it has in the page."""
    script = ""
    for block in BLOCK.finditer(text):
        code = textwrap.dedent(block["code"])
        ast.parse(code)
        if not block["skip"]:
            script += "\n" * (text.count("\n", 0, block.start("code")) - script.count("\n")) + code
    return script


def test_blocks_are_found_and_skipped():
    text = "```python\na = 1\n```\n<!-- not run -->\n\n```python\nb\n```\n  ```py\n  c = a\n  ```\n"
    assert script_of(text) == "\na = 1\n\n\n\n\n\n\n\nc = a\n"


WITH_CODE = [page for page in PAGES if script_of(page.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_code_runs(page, tmp_path):
    script = tmp_path / f"page_{page.stem}.py"
    script.write_text(script_of(page.read_text(encoding="utf-8")), encoding="utf-8")
    result = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stderr[-4000:]


def test_the_examples_page_has_every_script():
    listed = re.findall(r"^Source: \[(.+?)\]", (ROOT / "docs/examples.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(path.name for path in ROOT.glob("examples/[!_]*.py"))


def test_printed_output_is_refreshed():
    refreshed = runpy.run_path(str(ROOT / "tools" / "printed.py"))["refreshed"]
    page = "```python\na = 2\nprint(0)\n```\n\n```python\nprint(a)\n```\n\n```text\n{}\n```\nEnd\n"
    assert refreshed(page.format("old")) == page.format(2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
