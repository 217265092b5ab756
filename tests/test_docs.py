"""Run each page's examples in order, in an empty folder.

Blocks marked ``bash`` or ``python`` are run, and one with ``title="name"`` is saved as that file.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import simstudy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def script_of(page):
    """One Python program, so that the page's examples share their variables."""
    steps = []
    for language, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            file = f"__import__('pathlib').Path({title!r})"
            steps.append(f"{file}.parent.mkdir(parents=True, exist_ok=True)")
            steps.append(f"{file}.write_text({text!r}, 'utf-8')")
        elif language == "bash":
            steps.append(f"__import__('subprocess').run(['bash', '-ec', {text!r}], check=True)")
        elif language == "python":
            steps.append(text)
    return "\n".join(steps)


def name(page):
    return str(page.relative_to(ROOT))


def case(page):
    """Every command starts a process, so the quick tests run only the first pages."""
    marks = [] if page.name in ("README.md", "tutorial.md") else [pytest.mark.thorough]
    if re.search(r"^```r\b|\w::\w", page.read_text(encoding="utf-8"), re.M):
        marks.append(pytest.mark.skipif(not shutil.which("Rscript"), reason="it needs R"))
    return pytest.param(page, marks=marks, id=name(page))


@pytest.mark.parametrize("page", [case(page) for page in PAGES if script_of(page)])
def test_examples(page, tmp_path):
    (tmp_path / "page.py").write_text(script_of(page), encoding="utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    run = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-2000:] + run.stderr[-4000:]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", re.sub(r"`[^`]*`", "", prose))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_and_page_is_listed():
    interface = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `(\w+)", interface, re.MULTILINE)) >= set(simstudy.__all__)
    assert all(getattr(simstudy, public) for public in simstudy.__all__)
    contents = (ROOT / "docs/index.md").read_text(encoding="utf-8")
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
    assert [page for page in pages if f"({page})" not in contents] == ["index.md"]
