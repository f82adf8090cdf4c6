"""Run the code in the docs, the scripts and, at a reduced length and alone, the notebooks."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.examples]

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]


def run(*arguments, folder):
    process = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


def run_blocks(blocks, folder):
    code = "\n".join(["import matplotlib; matplotlib.use('Agg')", *blocks, "print('finished')"])
    (folder / "examples").symlink_to(ROOT / "examples")
    assert run("-c", code, folder=folder).endswith("finished\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    run_blocks(BLOCK.findall(page.read_text("utf-8")), tmp_path)


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("crabs.py", "4 clusters in 200 rows"),
        ("latent_effects.py", "in 18 rows"),
        ("regression_offset.py", "4 clusters in 400 rows"),
        ("cluster_outcome.py", "in 342 rows"),
        ("paper_tables.py --tables 4 --seeds 1 --draws 200", "| Ng | 30 | 0.01 |"),
    ],
)
def test_script(script, expected):
    assert expected in run(*script.split(), folder=ROOT / "examples")


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells), "Save the notebook with its output."
    assert not any(re.search("warnings|logging|quiet", cell.source) for cell in cells)
    assert "%pip install" in cells[0].source
    cells[1].source, n_changed = re.subn(r"DRAWS = \d+", "DRAWS = 150", cells[1].source)
    assert n_changed == 1
    nbclient.execute(notebook, cwd=tmp_path, timeout=1200)
