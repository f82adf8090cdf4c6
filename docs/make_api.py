"""Write api.md from the docstrings: `python docs/make_api.py`."""

import inspect
from pathlib import Path
from typing import Any

import pymc_sparsemix as smx

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

These names are the public interface. Each links to its source, whose docstring explains the
arguments; so does `help`.
"""


def entry(name: str, value: Any) -> str:
    """Give a name with its arguments, and the first line of its docstring."""
    value = getattr(value, "func", None) or getattr(value, "fget", value)
    path = Path(inspect.getfile(value)).relative_to(Path(smx.__file__).parents[1]).as_posix()
    arguments = ""
    if inspect.isfunction(value):
        parameters = inspect.signature(value).parameters.values()
        own = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        arguments = f" `{inspect.Signature(own)}`" if own else ""
    return f"- [`{name}`](../{path}){arguments}: {inspect.getdoc(value).splitlines()[0]}"


def page() -> str:
    """List the functions, the methods of a result, and the classes."""
    public = {name: getattr(smx, name) for name in smx.__all__ if name != "datasets"}
    plots = [name for name in public if name.startswith("plot_")]
    steps = [name for name in public if name.endswith("Step") and name != "OwnStep"]
    own = {name: value for name, value in vars(smx.Clustering).items() if name[0] != "_"}
    main = {name: public[name] for name in public if name not in (*plots, *steps)}
    sections = {
        "Functions": {name: value for name, value in main.items() if name.islower()},
        "A `Clustering`": own,
        "Classes": {name: value for name, value in main.items() if not name.islower()},
    }
    lists = [
        f"\n## {title}\n\n" + "".join(f"{entry(*item)}\n" for item in items.items())
        for title, items in sections.items()
    ]
    others = {
        "[Plots](results.md#plots)": plots,
        "[Single steps](sampler.md#single-steps)": steps,
        "[`smx.datasets`](../pymc_sparsemix/datasets/__init__.py)": smx.datasets.__all__,
    }
    rest = [f"- {title}: `{'`, `'.join(names)}`.\n" for title, names in others.items()]
    return "".join([HEAD, *lists, "\n## Others\n\n", *rest])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
