"""Imports point one way, from the command line down to the numerics."""

import ast
from pathlib import Path

import pytest

LIBRARY = Path(__file__).resolve().parents[1] / "casadi_fim"
LAYERS = [["errors"], ["numerics"], ["dynamics"], ["control"], ["experiment_design", "estimation"], ["files", "plots"]]


@pytest.mark.parametrize(
    ("depth", "package"), [(depth, name) for depth, names in enumerate(LAYERS) for name in names if depth]
)
def test_a_package_imports_only_itself_and_those_below(depth, package):
    allowed = {f"casadi_fim.{name}" for name in [package, *(name for layer in LAYERS[:depth] for name in layer)]}
    for path in (LIBRARY / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [node.module] if isinstance(node, ast.ImportFrom) else []
            names += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in names:
                assert not name.startswith("casadi_fim") or ".".join(name.split(".")[:2]) in allowed, f"{path}: {name}"
