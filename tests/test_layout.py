"""Imports run one way, and a few things stay in their own folders."""

import ast
from pathlib import Path

import pytest

import pymc_sparsemix as smx

PACKAGE = Path(smx.__file__).parent
BASE = {"numerics", "support"}

# Each may import only those before it, so none import each other.
MAY_IMPORT = {
    "support": set(),
    "numerics": {"support"},
    "table": {"support"},
    "datasets": BASE,
    "sampler": BASE,
    "model": {*BASE, "table", "sampler"},
    "mixing": {*BASE, "table", "sampler", "model"},
    "families": {*BASE, "table", "sampler", "model", "mixing"},
    "coupling": {*BASE, "sampler", "model", "mixing", "families"},
    "marginal": {*BASE, "model", "families", "coupling"},
    "posterior": {*BASE, "table", "sampler", "model", "coupling"},
    "plots": {*BASE, "model", "posterior"},
    "builder": {*BASE, "table", "model", "mixing", "families"},
    "steps": {*BASE, "sampler", "model", "coupling", "posterior", "builder"},
}


def nodes_of(name):
    paths = [*(PACKAGE / name).rglob("*.py"), *PACKAGE.glob(f"{name}.py")]
    return [(path, node) for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]


def imported_by(node):
    """This sees imports for types and within functions too."""
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "Write imports in full."
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def test_the_table_lists_every_folder_and_has_no_cycle():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= MAY_IMPORT.keys()
    for place, allowed in enumerate(MAY_IMPORT.values()):
        assert allowed <= set(list(MAY_IMPORT)[:place])


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way(folder):
    names = [name.split(".") for _, node in nodes_of(folder) for name in imported_by(node)]
    found = {name[1] for name in names if name[0] == "pymc_sparsemix"}
    assert found <= {folder, *MAY_IMPORT[folder]}


def words_in(folder):
    for path, node in nodes_of(folder):
        word = getattr(node, "attr", None) or getattr(node, "id", None) or getattr(node, "value", 0)
        if isinstance(word, str):
            yield path.name, word


@pytest.mark.parametrize(
    "folder", ["sampler", "model", "families", "coupling", "posterior", "plots"]
)
def test_only_the_mixing_knows_e0(folder):
    assert [name for name, word in words_in(folder) if word in ("e0", "log_e0")] == []


@pytest.mark.parametrize("folder", ["mixing", "families", "coupling", "steps"])
def test_only_the_driver_knows_the_phase_of_a_move(folder):
    assert [name for name, word in words_in(folder) if word == "phase"] == []
