"""Runs the examples in the README, the manual and the docstrings."""

import doctest
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import jaguar
import jaguar.sklearn

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
PUBLIC = {name: getattr(module, name) for module in (jaguar, jaguar.sklearn) for name in module.__all__}


def code_of(page):
    """Its Python blocks, and its lines of the `jaguar` command, as one program."""
    text, parts = PAGES[page].read_text(encoding="utf-8"), []
    for language, block in re.findall(r"^```(python|console)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            parts.append(block)
        for line in re.findall(r"^\$ (jaguar .*)", block, re.MULTILINE):
            parts.append(f"run_command({line.removeprefix('jaguar ')!r})")
    return "\n".join(parts)


def anchors_of(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)])
@pytest.mark.filterwarnings("default")
def test_a_pages_examples_run(page, command):
    def run_command(line):
        ending = command(line)
        assert ending.status == 0, ending.err

    Path("page.py").write_text(code := code_of(page), encoding="utf-8")
    if "__main__" in code:  # It starts processes, which import the script.
        run = subprocess.run([sys.executable, "page.py"], capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
    else:
        runpy.run_path("page.py", {"run_command": run_command}, "__main__")


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_lead_somewhere(page):
    for file, anchor in re.findall(
        r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", PAGES[page].read_text(encoding="utf-8")
    ):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        assert not anchor or anchor in anchors_of(target)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring_whose_examples_hold(name):
    assert PUBLIC[name].__doc__
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
