"""Imports point down the layers, and no modules import one another in a circle."""

import ast
import graphlib
from importlib.util import resolve_name

from tests.support import ROOT

LAYERS = [
    "__init__ __main__",
    "cli",
    "study",
    "planning nn",
    "io datasets plot",
    "analysis",
    "solving",
    "day equilibrium samples stored",
    "proportional",
    "implicit",
    "solvers",
    "duals",
    "periods problem solved travellers user_class",
    "demand",
    "routing",
    "kernels",
    "network delays",
    "optim",
    "numerics",
    "migration",
    "errors version",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}

# `result.save`, with `to_frame`, and `Network.from_frame`, with `from_networkx`,
# and `Gravity.pivot`.
EXCEPTIONS = {
    ("day", "io"),
    ("equilibrium", "io"),
    ("network.network", "io"),
    ("demand.gravity", "solving"),
}

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "torcheq").rglob("*.py")
}


def imports(module, at_run_time=False):
    """The package's modules that one imports, anywhere in it."""
    pending = [ast.parse(FILES[module].read_text(encoding="utf-8"))]
    while pending:
        node = pending.pop()
        if at_run_time and isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            continue
        pending += ast.iter_child_nodes(node)
        names = []
        if isinstance(node, ast.Import):
            names = [[alias.name] for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            names = [[f"{base}.{alias.name}", base] for alias in node.names]
        for candidates in names:
            files = (x for name in candidates for x in (name, f"{name}.__init__") if x in FILES)
            yield from [*files][:1]


def edge(module, other):
    return module.removeprefix("torcheq."), other.split(".")[1]


def test_imports_point_down():
    upward = {
        edge(module, other)
        for module in FILES
        for other in imports(module)
        if DEPTH[other.split(".")[1]] < DEPTH[module.split(".")[1]]
        # These use the public names, which load on first use.
        and not (
            module.startswith(("torcheq.cli", "torcheq.migration.")) and other == "torcheq.__init__"
        )
    }
    assert upward == EXCEPTIONS


def test_there_is_no_import_cycle():
    graph = {
        module: {x for x in imports(module, at_run_time=True) if edge(module, x) not in EXCEPTIONS}
        for module in FILES
    }
    graph["torcheq.migration.__init__"].remove("torcheq.migration.pickles")  # only on loading
    assert {*graphlib.TopologicalSorter(graph).static_order()} == {*FILES}
