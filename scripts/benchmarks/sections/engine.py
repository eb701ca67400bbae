"""The shortest-path engines, and threads."""

from collections.abc import Iterator

import torch

import torcheq as teq
from torcheq.kernels.hierarchy import Hierarchy
from torcheq.routing.compiled.best import contracted, flat_hierarchy, hierarchy_of

from ..case import Case
from ..logit import judged, timed_solve
from ..options import Options, lattice, load, scipy_seconds, tangle, unseen
from ..report import Row, digits, table
from ..timing import alone, at_baseline, in_turn, timed

ROUTE_GAMMA = 0.1
ANY_TRIANGLES = 5_000  # for each link: enough to build hierarchies that torcheq would give up


def skims(options: Options) -> None:
    """A full skim, against SciPy's."""

    def row(name: str) -> Row:
        network, _ = load(name)
        costs = network.free_flow_time + network.fixed_cost
        teq.skim(network, costs)
        seconds, _ = timed(lambda: teq.skim(network, costs))
        return {
            "network": name,
            "SciPy, s": scipy_seconds(name),
            "torcheq, s": seconds,
            "times faster": scipy_seconds(name) / seconds,
            "on a new graph, s": timed(lambda: teq.skim(unseen(network), costs))[0],
        }

    note = "All pairs of zones at free flow. On a new graph the hierarchy must be built first."
    names = options.names("Chicago-Sketch", "Berlin-Center", "Philadelphia")
    table("A full skim", note, map(row, names))


def hierarchy(options: Options) -> None:
    """The contraction hierarchy against torcheq's own Dijkstra, and which of them is chosen."""

    def skim_seconds(network: teq.Network, chosen: Hierarchy) -> float:
        network, costs = unseen(network), network.free_flow_time + network.fixed_cost
        network._graph.derived("hierarchy", lambda _: chosen)
        teq.skim(network, costs)
        return timed(lambda: teq.skim(network, costs))[0]

    def row(name: str, network: teq.Network) -> Row:
        graph = unseen(network)._graph
        default = "Dijkstra" if hierarchy_of(graph).is_flat else "hierarchy"
        plain = skim_seconds(network, flat_hierarchy(graph))
        cells = {"network": name, "zones": graph.num_zones, "links": graph.num_links}
        cells |= {"chosen": default, "Dijkstra, s": plain}
        building, built = timed(lambda: contracted(graph, ANY_TRIANGLES))
        if built is None:
            return cells | {"hierarchy, s": "too large"}
        swept = skim_seconds(network, built)
        return cells | {
            "hierarchy, s": swept,
            "times faster": plain / swept,
            "triangles per link": built.triangles / graph.num_links,
            "building, s": building,
            "skims to repay it": building / (plain - swept) if swept < plain else "never",
        }

    def rows() -> Iterator[Row]:
        usual = ("SiouxFalls", "Anaheim", "Winnipeg", "Chicago-Sketch", "Berlin-Center", "city-57")
        yield from (row(name, load(name)[0]) for name in options.names(*usual))
        side = 5 if options.quick else 200
        yield row(f"grid, {side} × {side}", lattice(side))
        for nodes in [50] if options.quick else [300, 1_000, 3_000]:
            yield row(f"random, {nodes:,} nodes", tangle(nodes))

    table("The hierarchy against Dijkstra", "A full skim at free flow, by each engine.", rows())


def logit(options: Options) -> None:
    """Logit routes: the compiled loading against the scatter engine's, and whole solves.

    These are also timed in the release in --baseline.
    """

    def row(name: str, route_set: str) -> Row:
        network, demand = load(name)
        routes = {"route_gamma": ROUTE_GAMMA, "route_set": route_set}

        def loading(engine: str) -> None:
            costs = (network.free_flow_time + network.fixed_cost).requires_grad_()
            teq.skim(network, costs, engine=engine, **routes).backward(demand)

        loading("auto")
        compiled, _ = timed(lambda: loading("auto"))
        portable, _ = timed(lambda: loading("scatter"))
        call = options.threads, timed_solve, options, name, routes
        (seconds, flows, objective), _ = alone(*call)
        gap, residual = judged(Case.of(network, demand), flows, objective, ROUTE_GAMMA, route_set)
        cells: Row = {
            "network": name,
            "routes": route_set,
            "loading, s": compiled,
            "by scatter, s": portable,
            "times faster": portable / compiled,
            "solve, s": seconds,
            "gap": digits(gap),
            "residual": digits(residual),
            "SciPy skims": seconds / scipy_seconds(name),
        }
        if options.baseline:
            with at_baseline(options.baseline):
                (before, *_), _ = alone(*call)
            cells |= {"baseline, s": before, "times its speed": before / seconds}
        return cells

    note = (
        f"`route_gamma={ROUTE_GAMMA}`. A loading is a soft skim and its gradient. SciPy finds the "
        "residual, and the gap from the solver's objective to the dual."
    )
    names = options.names("Anaheim", "Chicago-Sketch")
    rows = (row(name, route_set) for name in names for route_set in ("walks", "efficient"))
    table("Logit routes", note, rows)


def threads(options: Options) -> None:
    """Two threads against one, on one large network and on a batch of 16."""

    def row(name: str, scenarios: int, new: bool) -> Row:
        network, demand = load(name)
        if scenarios > 1:
            demand = torch.linspace(0.9, 1.1, scenarios, dtype=demand.dtype)[:, None, None] * demand

        def solve(count: int) -> teq.Equilibrium:
            torch.set_num_threads(count)
            return options.solve("assignment", unseen(network) if new else network, demand, 1e-10)

        options.warm_up("assignment")
        tries = 2 if options.quick else 60  # on a shared machine both cores are seldom free at once
        (one, first), (two, second) = in_turn(lambda: solve(1), lambda: solve(2), tries=tries)
        torch.set_num_threads(options.threads)
        return {
            "network": name,
            "scenarios": scenarios,
            "hierarchy": "to build" if new else "built",
            "one thread, s": one,
            "two, s": two,
            "times faster": one / two,
            "same flows": "yes" if torch.equal(first.flows, second.flows) else "NO",
        }

    def rows() -> Iterator[Row]:
        for name in options.names("Berlin-Center"):
            yield from (row(name, 1, new) for new in (True, False))
        yield from (row(name, 16, True) for name in options.names("Winnipeg"))

    table("Threads", "Assignment to 1e-10. Scenarios have 90% to 110% of the trips.", rows())
