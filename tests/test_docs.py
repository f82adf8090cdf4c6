import runpy

from tests.test_examples import ROOT


def test_the_api_page_is_that_of_the_present_docstrings():
    made = runpy.run_path(ROOT / "docs" / "make_api.py")
    assert made["PAGE"].read_text("utf-8") == made["page"](), "Run docs/make_api.py."
