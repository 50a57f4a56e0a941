"""The manual's code runs, its links lead somewhere, and it names everything that is public."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import casadi_fim
import casadi_fim_rig
from casadi_fim import examples, plots

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::casadi_fim.FimWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in text_of(page) or "```console" in text_of(page)],
    ids=lambda page: page.name,
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace = {}
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for command in re.findall(r"^\$ (.*)$", code, re.MULTILINE) if language == "console" else []:
            run = subprocess.run(command, shell=True, capture_output=True, text=True, stdin=subprocess.DEVNULL)
            assert run.returncode == 0, f"{command}\n{run.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", BLOCK.sub("", text_of(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)$", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], link


@pytest.mark.parametrize("package", [casadi_fim, plots, examples, casadi_fim_rig], ids=lambda package: package.__name__)
def test_every_public_name_and_argument_is_in_the_manual(package):
    reference = text_of(ROOT / "docs" / ("rig.md" if package is casadi_fim_rig else "reference.md"))
    words = set(re.findall(r"\w+", reference))
    assert set(package.__all__) <= words
    for thing in map(vars(package).get, package.__all__):
        if inspect.isfunction(thing):
            assert set(inspect.signature(thing).parameters) <= words, thing.__name__
