"""Sphinx's settings for the API reference, which is made from the docstrings."""

import inspect
import re
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import torcheq

NAMESPACES = [torcheq, torcheq.datasets, torcheq.delays, torcheq.nn, torcheq.optim, torcheq.plot]
PUBLIC = {name for namespace in NAMESPACES for name in namespace.__all__}

project = "torcheq"
release = torcheq.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]

autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "Module, Optimizer, BaseException",  # up to these, but not their own
    "exclude-members": "extra_repr",
}
autodoc_inherit_docstrings = False  # torch's text for forward() says nothing of a layer
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # they would name private modules, and the docstrings give shapes
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_param = False  # keeps "departures, arrivals: ..." as one entry

html_show_copyright = False
html_theme_options = {"page_width": "1100px", "sidebar_width": "280px"}
toc_object_entries_show_parents = "hide"


def skip_fields(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """A class's docstring describes its fields, so only methods and properties get entries."""
    has_code = inspect.isroutine(member) or isinstance(member, property | classmethod)
    return skip or (what != "module" and not has_code)


def describe_record(
    app: Any, what: str, name: str, member: Any, options: Any, lines: list[str]
) -> None:
    """A record such as ``Calibration`` has no public path, so it is described where returned."""
    if not inspect.isfunction(member):
        return
    function = inspect.unwrap(member)
    record = function.__annotations__.get("return")
    record = function.__globals__.get(record) if isinstance(record, str) else record
    ours = inspect.isclass(record) and record.__module__.startswith("torcheq.")
    if ours and record.__name__ not in PUBLIC:
        lines += ["", f"Returns **{record.__name__}**.", *inspect.getdoc(record).splitlines(), ""]


def hide_private_fields(
    app: Any, what: str, name: str, member: Any, options: Any, signature: str | None, returns: Any
) -> tuple[str | None, Any]:
    return signature and re.sub(r", _\w+=None", "", signature), returns


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("autodoc-process-signature", hide_private_fields)
    app.connect("autodoc-process-docstring", describe_record, priority=400)  # before napoleon
