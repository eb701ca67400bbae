"""The README's and the manual's snippets run, their links hold, and the reference is whole."""

import inspect
import re
import runpy
from types import SimpleNamespace

import pytest
import torch

import torcheq as teq
from tests.support import ROOT, shared

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES += ROOT.glob("examples/**/*.md")


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=name_of)
def test_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for number, snippet in enumerate(snippets(page), 1):
        if "datasets.load" in snippet:
            shared("data")
        exec(compile(snippet, f"{page.name}, snippet {number}", "exec"), namespace)


def test_a_pyg_batch_gives_each_graph_its_own_flows_and_keeps_its_hierarchy():
    namespace = {"teq": teq, "torch": torch}
    exec(next(x for x in snippets(ROOT / "docs/gradients.md") if "batch.ptr" in x), namespace)
    sizes = [3, 5, 3]
    cities, demands = zip(*map(teq.datasets.city, sizes), strict=True)
    cities = [
        x.replace(closed=torch.zeros_like(x.closed), open_links=torch.arange(x.num_links) != k)
        for k, x in enumerate(cities)
    ]
    ptr = torch.tensor([0, *(x.num_nodes for x in cities)]).cumsum(0)
    batch = SimpleNamespace(  # as PyG joins them
        ptr=ptr,
        batch=torch.repeat_interleave(ptr.diff()),
        edge_index=torch.cat(
            [torch.stack([x.tail, x.head]) + ptr[k] for k, x in enumerate(cities)], 1
        ),
        edge_attr=torch.cat([torch.stack([x.capacity, x.open_links], 1) for x in cities]),
        is_zone=torch.cat([torch.arange(x.num_nodes) < x.num_zones for x in cities]),
        trips=torch.cat([x.flatten() for x in demands]),
        city=sizes,
    )
    flows = namespace["flows_of"](batch, torch.cat([x.free_flow_time for x in cities]))
    alone = torch.cat([x.flows for x in map(teq.assign, cities, demands)])
    torch.testing.assert_close(flows, alone)
    kept = namespace["built"][3]
    assert kept.replace(open_links=cities[0].open_links)._graph is kept._graph


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if name_of(page) not in readme] == []


def public_names():
    """Each public path, and what it leads to."""
    pytest.importorskip("matplotlib")
    top = {f"torcheq.{name}": getattr(teq, name) for name in teq.__all__}
    namespaces = {path: value for path, value in top.items() if inspect.ismodule(value)}
    return top | {
        f"{path}.{name}": getattr(namespace, name)
        for path, namespace in namespaces.items()
        for name in namespace.__all__
    }


def public_members(cls):
    """The methods and properties that torcheq gives a class, those of private bases included."""
    return {
        name
        for base in cls.__mro__
        if base.__module__.partition(".")[0] == "torcheq"
        for name, value in vars(base).items()
        if not name.startswith("_") and name != "extra_repr"
        if inspect.isfunction(value) or isinstance(value, property | classmethod)
    }


def test_every_public_name_has_a_docstring():
    def described(value):  # a dataclass without one gets its signature instead
        return value.__doc__ and not value.__doc__.startswith(f"{value.__name__}(")

    names = public_names()
    del names["torcheq.__version__"]
    assert [path for path, value in names.items() if not described(value)] == []


def test_the_reference_has_every_public_name_and_no_other():
    expected = set(names := public_names()) | {"torcheq"}
    for path, value in names.items():
        if inspect.isclass(value):
            expected |= {f"{path}.{member}" for member in public_members(value)}

    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    headings = re.findall(r"^#+ (torcheq.*)", reference, re.M)
    assert {*headings, "torcheq.__version__"} == expected
    assert set(re.findall(r"\btorcheq(?:\.\w+)+", reference)) <= expected


def test_the_reference_is_current():
    pytest.importorskip("matplotlib")
    script = runpy.run_path(ROOT / "scripts" / "write_api.py")
    is_current = script["PAGE"].read_text(encoding="utf-8") == script["reference"]()
    assert is_current, "Run python scripts/write_api.py."


def test_the_internals_name_files_that_exist():
    internals = (ROOT / "docs" / "internals.md").read_text(encoding="utf-8")
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", internals)
    missing = [x for x in paths if not ((ROOT / "torcheq" / x).exists() or (ROOT / x).exists())]
    assert paths
    assert missing == []


def test_the_changelog_begins_with_this_version():
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert re.findall(r"^## (.*)", changelog, re.M)[0] == teq.__version__


def test_the_citation_names_this_version():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"version: {teq.__version__}" in citation.splitlines()
