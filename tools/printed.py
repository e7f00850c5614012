"""Runs a page's Python blocks, and writes what each prints into the text block that follows it."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

BLOCK = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.S)


def refreshed(page):
    namespace = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], namespace)
        return block[1] + (f"\n```text\n{printed.getvalue()}```\n" if block[3] else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return BLOCK.sub(run, page)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(refreshed(path.read_text(encoding="utf-8")), encoding="utf-8")
