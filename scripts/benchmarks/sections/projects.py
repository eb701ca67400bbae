"""Ranking projects, and choosing among them."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torcheq as teq

from ..case import Case
from ..options import Options, load, unseen
from ..report import Row, digits, table
from ..timing import in_turn, once

COUNT = 20
RANKING = (
    f"{COUNT} projects on the busiest roads, at default options, against one cold solve of the "
    "base. A widening adds half the capacity, and a new link cuts the corner to the next road. The "
    "error is the largest in any benefit, as a share of the base's total cost, against cold solves "
    "to a gap of 1e-13 whose best routes SciPy finds."
)
DESIGN = (
    "Rey's instances of the discrete network design problem, which add 10 or 20 links to Sioux "
    "Falls, at default options. NumPy recomputes the total time from the flows and the instance's "
    "file, and SciPy the gap. The published values are rounded to 100."
)
COLUMNS = "from_node to_node capacity length free_flow_time alpha beta speed toll type cost"


def projects(options: Options) -> None:
    """Ranking projects against cold solves, and choosing them against published values."""
    rows = (row for name in options.names("Chicago-Sketch") for row in _rankings(options, name))
    table("Ranking projects", RANKING, rows)
    folder = Path(os.environ.get("TORCHEQ_DATA", "."), "design")
    if not (folder / "published_values.csv").is_file():
        print("\nThe choice of projects needs Rey's instances, in TORCHEQ_DATA/design.")
        return
    cases = pd.read_csv(folder / "published_values.csv").to_dict("records")
    rows = (_design(folder, case) for case in cases[: 1 if options.quick else None])
    table("Choosing projects", DESIGN, rows)


def _rankings(options: Options, name: str) -> Iterator[Row]:
    network, demand = load(name)
    options.warm_up("assignment")
    for kind, edits in _edits(network, teq.assign(network, demand).flows.numpy()).items():
        edits = edits.assign(project=range(len(edits)), cost=1)
        (cold, _), (seconds, ranking) = in_turn(
            lambda: teq.assign(unseen(network), demand),
            lambda edits=edits: teq.rank_projects(unseen(network), demand, edits),
            tries=1 if options.quick else 5,
        )
        base = _total_cost(network, demand)
        exact = [base - _total_cost(_built(network, row), demand) for _, row in edits.iterrows()]
        errors = ranking.set_index("project")["benefit"] - pd.Series(exact)
        yield {
            "network": name,
            "projects": kind,
            "seconds": seconds,
            "cold solve": cold,
            "ratio": seconds / cold,
            "error": digits(errors.abs().max() / base),
        }


def _edits(network: teq.Network, flows: np.ndarray) -> dict[str, pd.DataFrame]:
    tail, head, closed = (x.numpy() for x in (network.tail, network.head, network.closed))
    times, lengths = network.free_flow_time.numpy(), network.length.numpy()
    flows = flows * ((times > 0) & ~closed[tail] & ~closed[head])  # none on connectors
    busiest = np.argsort(-flows, kind="stable")[:COUNT]
    onward = [np.argmax(flows * ((tail == head[k]) & (head != tail[k]))) for k in busiest]
    ids, nodes = np.array(network.link_ids)[busiest], np.array(network.node_ids)
    capacity = network.capacity.numpy()[busiest]
    new = {"from_node": nodes[tail[busiest]], "to_node": nodes[head[onward]]}
    new |= {"free_flow_time": times[busiest] + times[onward], "capacity": capacity / 2}
    return {
        "widenings": pd.DataFrame({"link_id": ids, "capacity": 1.5 * capacity}),
        "new links": pd.DataFrame(new | {"length": lengths[busiest] + lengths[onward]}),
        "closures": pd.DataFrame({"link_id": ids, "closed": True}),
    }


def _built(network: teq.Network, edit: pd.Series) -> teq.Network:
    """The network with one project, made without the reader of projects."""
    if "link_id" in edit:
        others = torch.tensor([link != edit["link_id"] for link in network.link_ids])
        if "closed" in edit:
            return network.replace(open_links=others)
        return network.replace(capacity=network.capacity.where(others, edit["capacity"]))
    link = {"alpha": 0.15, "beta": 4.0, "toll": 0.0, "background": 0.0}
    link |= {name: edit[name] for name in ("free_flow_time", "capacity", "length")}
    link["tail"], link["head"] = (network.node_ids.index(edit[x]) for x in ("from_node", "to_node"))
    old = {name: getattr(network, name) for name in link}
    fields = {name: torch.cat([x, x.new_tensor([link[name]])]) for name, x in old.items()}
    ids = (*network.link_ids, "new")
    return network.replace(**fields, link_ids=ids, link_type=None, allowed_uses=None)


def _total_cost(network: teq.Network, demand: torch.Tensor) -> float:
    flows = teq.assign(network, demand, gap=1e-13, strict=False, unreachable="drop").flows.numpy()
    case = Case.of(network, demand)
    costs = case.costs(flows)
    if network.open_links is not None:
        costs[~network.open_links.numpy()] = np.inf
    return float(case.demand[case.demand > 0] @ case.skim(costs)[case.demand > 0])


def _design(folder: Path, published: dict) -> Row:
    lines = (folder / f"{published['instance']}.txt").read_text().splitlines()
    cells = [line.split()[:11] for line in lines if line.strip()[:1].isdigit()]
    links = pd.DataFrame(cells, columns=COLUMNS.split()).astype(float)
    network, demand = load("SiouxFalls")
    demand = demand * published["demand_percent"] / 100
    candidates = links[network.num_links :].reset_index(names="project")
    budget = candidates["cost"].sum() * published["budget_percent"] / 100
    seconds, choice = once(lambda: teq.choose_projects(unseen(network), demand, candidates, budget))

    built = links.loc[[*range(network.num_links), *choice.projects]]
    ends = (built[end].to_numpy(int) - 1 for end in ("from_node", "to_node"))
    fields = (built[name].to_numpy() for name in ("capacity", "free_flow_time", "alpha", "beta"))
    case = Case(*ends, *fields, np.zeros(len(built)), demand.numpy(), closed=False)
    flows = choice.result.flows.numpy()
    total_time = float(flows @ case.costs(flows))
    return {
        "instance": published["instance"],
        "demand": f"{published['demand_percent']}%",
        "budget": f"{published['budget_percent']}%",
        "budget spent": f"{built['cost'].sum() / budget:.1%}",
        "total time": total_time,
        "above published": f"{total_time / 1000 / published['total_time_thousands'] - 1:+.3%}",
        "gap": digits(case.gap(flows)),
        "all sets tried": "yes" if choice.optimal else "no",
        "seconds": seconds,
        "published seconds": published["fastest_method_seconds"],
    }
