"""The parts that must know no family do not import one."""

import re
from pathlib import Path

import pytest

import pymc_sparsemix as smx

PACKAGE = Path(smx.__file__).parent
MAY_IMPORT = {
    "numerics": set(),
    "support": set(),
    "table": {"support"},
    "model": {"numerics", "support", "table", "sampler.block", "sampler.workspace"},
    "sampler": {
        "numerics",
        "support",
        "model",
        "builder",
        "families.outside",
        "families.latent.terms",
        "posterior.backends",
    },
    "posterior": {"numerics", "support", "table", "model"},
}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_follow_the_flow_of_data(folder):
    sources = "".join(path.read_text("utf-8") for path in (PACKAGE / folder).rglob("*.py"))
    imported = set(re.findall(r"from pymc_sparsemix\.([\w.]+) import", sources))
    assert {
        name for name in imported if not name.startswith((folder, *MAY_IMPORT[folder]))
    } == set()
