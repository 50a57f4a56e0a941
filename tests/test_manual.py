"""The manual's code runs, prints what is shown and passes mypy. Its links and its list of names are whole."""

import inspect
import os
import re
import shutil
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
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def text_of(page):
    return page.read_text(encoding="utf-8")


def agrees(shown, printed):
    """In every word, and to 2% in every number. In what is shown, "..." stands for anything."""
    patterns = {"...": ".*?"}
    tokens = re.findall(rf"\.\.\.|{NUMBER}|\S", shown)
    numbers = [float(token) for token in tokens if re.fullmatch(NUMBER, token)]
    parts = [
        f"({NUMBER})" if re.fullmatch(NUMBER, token) else patterns.get(token, re.escape(token)) for token in tokens
    ]
    match = re.fullmatch(r"\s*".join(parts), printed.strip(), re.DOTALL)
    return match is not None and list(map(float, match.groups())) == pytest.approx(numbers, rel=0.02)


def test_a_shown_printout_may_differ_only_in_its_last_digits():
    assert agrees("k  9.61 after ... steps", "k 9.6034 after 31 steps\n")
    assert not agrees("k 9.61", "k 9.1") and not agrees("k 9.61", "c 9.61") and not agrees("k 9.61", "k 9.61\nWarning")


@pytest.mark.filterwarnings("ignore::casadi_fim.FimWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in text_of(page) or "```console" in text_of(page)],
    ids=lambda page: page.name,
)
def test_the_code_on_a_page_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace, printed = {}, ""
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            printed = capsys.readouterr().out
        if language == "output":
            assert agrees(code, printed), f"The code prints:\n{printed}"
        for command in re.findall(r"^\$ (.*)$", code, re.MULTILINE) if language == "console" else []:
            run = subprocess.run(command, shell=True, capture_output=True, text=True, stdin=subprocess.DEVNULL)
            assert run.returncode == 0, f"{command}\n{run.stderr}"


def test_the_manuals_code_passes_mypy(tmp_path):
    """Each page becomes a module with the same line numbers. It is checked as a user's is, with CasADi's stubs."""
    for page in PAGES:
        lines, is_python = [], False
        for line in text_of(page).splitlines():
            lines.append(line if is_python and line != "```" else "")
            is_python = line == "```python" if line.startswith("```") else is_python
        (tmp_path / f"page_{page.stem.replace('-', '_')}.py").write_text("\n".join(lines), encoding="utf-8")
    options = [
        "--config-file=",
        "--cache-dir=.mypy_cache/manual",
        "--follow-imports=silent",
        "--ignore-missing-imports",
    ]
    environment = {**os.environ, "MYPYPATH": "hardware"}
    command = [sys.executable, "-m", "mypy", *options, tmp_path]
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", BLOCK.sub("", text_of(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)$", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], link


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in text_of(PAGES[0]) for page in PAGES[1:])


@pytest.mark.parametrize("package", [casadi_fim, plots, examples, casadi_fim_rig], ids=lambda package: package.__name__)
def test_every_public_name_and_argument_is_in_the_manual(package):
    reference = text_of(ROOT / "docs" / ("rig.md" if package is casadi_fim_rig else "reference.md"))
    words = set(re.findall(r"\w+", reference))
    assert set(package.__all__) <= words
    for thing in map(vars(package).get, package.__all__):
        if inspect.isfunction(thing):
            assert set(inspect.signature(thing).parameters) <= words, thing.__name__
