"""Imports run one way, and a few things stay in their own folders."""

import ast
import re
from graphlib import TopologicalSorter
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


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def test_no_files_import_each_other():
    imports = {module_of(path): set() for path in PACKAGE.rglob("*.py")}
    for path, node in nodes_of("."):
        for name in imported_by(node):
            imports[module_of(path)].add(name if name in imports else name.rpartition(".")[0])
    assert set(TopologicalSorter(imports).static_order()) >= imports.keys()


@pytest.mark.parametrize(
    ("home", "names"),
    [
        (
            "numba_private.py",
            r"\.overloads|\._cache\b|call_conv|fndesc|_wrapper|_nrt|get_call_template",
        ),
        ("pymc_private.py", r"_print_name|_state_class|_progressbar_|\b_logprob|\b_support_point"),
        ("pytensor_private.py", r"\.vm\b|\.container\.|_supp_shape_from"),
    ],
)
def test_the_private_names_of_a_library_stay_in_one_file(home, names):
    users = [
        path.name for path in PACKAGE.rglob("*.py") if re.search(names, path.read_text("utf-8"))
    ]
    assert users == [home]


def test_nothing_else_imports_a_private_name():
    private = [
        (path.name, name)
        for path, node in nodes_of(".")
        for name in imported_by(node)
        if "._" in name
    ]
    assert {file for file, _ in private} == {"pymc_private.py"}


def test_no_stream_starts_from_a_number_that_a_user_may_choose():
    seeded = re.compile(r"default_rng\(\d")
    assert [p.name for p in PACKAGE.rglob("*.py") if seeded.search(p.read_text("utf-8"))] == []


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
