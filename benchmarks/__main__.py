"""``python -m benchmarks [NAME ...]``: measure, print, and rewrite those tables in the docs."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/benchmarks.md"
TABLE = re.compile(r"<!-- (\w+) -->\n(?:\|.*\n)*")


def main(names: list[str]) -> None:
    known = TABLE.findall(PAGE.read_text(encoding="utf-8"))
    if unknown := set(names) - set(known):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    for name in names or known:
        # A process each, so that one's memory and threads do not colour the next.
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        table = subprocess.check_output(command, cwd=ROOT, encoding="utf-8")
        print(table, flush=True)
        page = PAGE.read_text(encoding="utf-8")
        (old,) = (match[0] for match in TABLE.finditer(page) if match[1] == name)
        PAGE.write_text(page.replace(old, f"<!-- {name} -->\n{table}"), encoding="utf-8")


main(sys.argv[1:])
