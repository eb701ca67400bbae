"""What the ranks do. Each case also runs in one process, with `shard` false, for comparison."""

import functools
import warnings
from unittest import mock

import torch
import torch.distributed as dist
from torch.utils._pytree import tree_leaves

import torcheq as teq
from tests.portability import Watch
from tests.support import build, random_network, trips
from torcheq.equilibrium import solved_of
from torcheq.network import LINK_FIELDS

ZONES = 7  # odd, so that the ranks' parts differ in size
NETWORK, DEMAND = random_network(1, nodes=13, zones=ZONES)
ENDS = (DEMAND.sum(1), DEMAND.sum(0))
GAMMA = 50.0  # large, since balancing then takes few exchanges
EXACT = {"gap": 1e-10, "residual": 1e-10}


def own(matrix, shard, network=NETWORK):
    return matrix[teq.own_origins(network)].clone() if shard else matrix


def fields(result):
    names = ("flows", "demand", "skims", "objective", "total_time", "gap", "residual", "dropped")
    return {name: getattr(result, name) for name in (*names, "converged")}


def assign(shard, **options):
    return teq.assign(NETWORK, own(DEMAND, shard), shard=shard, **options)


def two_stage(shard, gamma=GAMMA, **options):
    return teq.two_stage(NETWORK, *ENDS, gamma, shard=shard, **options)


def steps(model, method, count=3, **options):
    return functools.partial(
        model, method=method, gap=0, max_iterations=count, strict=False, **options
    )


def classes(shard, model):
    users = [
        teq.UserClass("car", own(DEMAND, shard), gamma=GAMMA),
        teq.UserClass("truck", own(DEMAND.T / 5, shard), gamma=30.0, pce=2.0, closed_links=[4]),
    ]
    return model(NETWORK, users, route_gamma=1.0, shard=shard, max_iterations=1, strict=False)


@functools.cache
def exact_classes(shard, **options):
    """By the default method, unless the options name another."""
    users = [
        teq.UserClass("car", own(3 * DEMAND, shard)),
        teq.UserClass("truck", own(DEMAND.T / 5, shard), pce=2.0, closed_links=[4]),
    ]
    return teq.assign(NETWORK, users, gap=1e-13, shard=shard, **options)


def exact_two_stages(shard, method):
    """With fewer trips, which take fewer exchanges to settle."""
    ends = (0.7 * totals for totals in ENDS)
    return teq.two_stage(NETWORK, *ends, GAMMA, method=method, shard=shard, **EXACT)


def like_classes(shard):
    users = [
        teq.UserClass("car", own(3 * DEMAND.triu(), shard)),
        teq.UserClass("van", own(DEMAND.T, shard), pce=1.5),
    ]
    return teq.assign(NETWORK, users, gap=1e-13, shard=shard)


def custom_delay(shard):
    network = NETWORK.replace(delay=teq.delays.Custom(lambda ratio: 1 + ratio**2))
    return teq.assign(network, own(3 * DEMAND, shard), gap=1e-13, shard=shard)


def scheme(shard, method):
    """A link is removed, and the base by some method is the start."""
    base = assign(shard, method=method)
    kept = torch.arange(NETWORK.num_links) != 4
    links = {name: getattr(NETWORK, name)[kept] for name in ("tail", "head", *LINK_FIELDS)}
    network = NETWORK.replace(**links, link_ids=NETWORK.link_ids[:4] + NETWORK.link_ids[5:])
    return teq.assign(network, own(3 * DEMAND, shard), gap=1e-13, start=base, shard=shard)


def many_parts(shard):
    """Each rank's origins are cut into several blocks."""
    network, demand = teq.datasets.city(20)
    with mock.patch("torcheq.routing.compiled.best.TASK_SIZE", 0):
        return teq.assign(network, own(demand, shard, network), gap=1e-14, shard=shard)


def masked(shard):
    """Two separate groups of zones, and no trips within a zone."""
    pairs = torch.arange(ZONES)[:, None] % 2 == torch.arange(ZONES) % 2
    given = DEMAND * pairs * (1 - torch.eye(ZONES))
    options = {"pairs": own(pairs, shard), "intrazonal": False, "route_gamma": 1.0, **EXACT}
    return teq.two_stage(NETWORK, given.sum(1), given.sum(0), GAMMA, shard=shard, **options)


def idle_rank(shard, method):
    """None of rank 0's zones sends any trips."""
    given = DEMAND * (torch.arange(ZONES) >= ZONES // 2)[:, None]
    options = {"method": method, "max_iterations": 1, "strict": False}
    return teq.two_stage(NETWORK, given.sum(1), given.sum(0), GAMMA, shard=shard, **options)


def stranded(shard, unreachable="drop"):
    network = build([(1, 2, 1, 9), (2, 3, 1, 9), (3, 4, 1, 9)], zones=4)
    demand = own(trips(4, {(1, 4): 5, (2, 1): 1, (4, 3): 2}), shard, network)
    with warnings.catch_warnings(action="ignore"):
        return teq.assign(
            network, demand, method="frank-wolfe", unreachable=unreachable, shard=shard
        )


SOLVES = {
    "routes": exact_classes,
    "two-stage routes": functools.partial(exact_two_stages, method="routes"),
    "idle rank in routes": functools.partial(idle_rank, method="routes"),
    "like classes": like_classes,
    "custom delay": custom_delay,
    "scheme": functools.partial(scheme, method="routes"),
    "scheme from proximal": functools.partial(scheme, method="proximal"),
    "many parts": many_parts,
    "proximal": functools.partial(exact_classes, method="proximal"),
    "two-stage proximal": functools.partial(exact_two_stages, method="proximal"),
    "idle rank in proximal": functools.partial(idle_rank, method="proximal"),
    "frank-wolfe": steps(assign, "frank-wolfe"),
    "frank-wolfe by scatter": steps(assign, "frank-wolfe", engine="scatter"),
    "two-stage frank-wolfe": steps(two_stage, "frank-wolfe"),
    "evans": steps(two_stage, "evans"),
    "feedback": steps(two_stage, "feedback", 1),
    "ustm": steps(assign, "ustm"),
    "two-stage ustm": steps(two_stage, "ustm"),
    "ustm-sinkhorn": steps(two_stage, "ustm-sinkhorn", 1),
    "acrcd": steps(two_stage, "acrcd", route_gamma=1.0),
    "walks": functools.partial(assign, route_gamma=1.0, **EXACT),
    "efficient": functools.partial(assign, route_gamma=1.0, route_set="efficient", **EXACT),
    "max_links": steps(two_stage, "newton", 1, route_gamma=1.0, max_links=6),
    "small gamma": steps(two_stage, "evans", 0, gamma=0.05),
    "classes": functools.partial(classes, model=teq.assign),
    "two-stage classes": functools.partial(classes, model=teq.two_stage),
    "masked": masked,
    "idle rank": functools.partial(idle_rank, method="evans"),
    "idle rank in the dual": functools.partial(idle_rank, method="ustm"),
    "dropped": stranded,
    "warm": lambda shard: steps(two_stage, "evans", 1)(shard, start=SOLVES["evans"](shard)),
}


def dual_of(model, shard):
    if model == "assignment":
        return teq.AssignmentDual(NETWORK, own(DEMAND, shard), shard=shard)
    return teq.TwoStageDual(NETWORK, *ENDS, GAMMA, route_gamma=0.5, shard=shard)


def trained(model, shard):
    """A user's own loop, with a stock optimizer."""
    dual = dual_of(model, shard)
    optimizer = torch.optim.SGD(dual.parameters(), lr=5.0)
    for _ in range(4):
        optimizer.zero_grad()
        (loss := dual()).backward()
        optimizer.step()
        dual.project_().average_()
    gradients = {name: parameter.grad for name, parameter in dual.named_parameters()}
    return {"loss": loss.detach(), **gradients, **dual.primal()._asdict()}


def layer_gradients(kind, parallel):
    """Two training steps. The ranks take a scenario each, and one process takes both."""

    def parameter(value):
        return torch.nn.Parameter(torch.as_tensor(value, dtype=torch.float64).clone())

    scales = torch.tensor([[1.0], [1.5]]).double()
    scales = scales[dist.get_rank()] if parallel else scales
    ends = [scales * totals for totals in ENDS]
    if kind == "Assignment":
        layer = teq.nn.Assignment(NETWORK, capacity=parameter(NETWORK.capacity), gap=1e-12)
        inputs = [scales[..., None] * DEMAND]
    elif kind == "TwoStage":
        layer, inputs = teq.nn.TwoStage(NETWORK, gamma=parameter(5), route_gamma=1.0, **EXACT), ends
    else:
        layer, inputs = teq.nn.Distribution(gamma=parameter(5)), [DEMAND.T, *ends]
    model = torch.nn.parallel.DistributedDataParallel(layer) if parallel else layer
    for _ in range(2):
        model.zero_grad()
        output = model(*inputs)
        getattr(output, "flows", output).square().mean().backward()
        (weight,) = model.parameters()
        weight.data -= 1e-3 * weight.grad
    return weight.grad


def unmeetable(shard, side):
    ends = torch.tensor([[1.0] * 6 + [9.0], [1.0] * 6 + [9.0]]).double()
    pairs = ~torch.eye(ZONES, dtype=torch.bool)
    if side == "apart":
        pairs[5, :] = pairs[:, 0] = False
        pairs[5, 0], ends[:, 6], ends[0, 5], ends[1, 5] = True, 1, 2, 2
    return teq.two_stage(NETWORK, *ends, GAMMA, pairs=own(pairs, shard), shard=shard)


def negative(shard):
    return teq.assign(NETWORK, own(DEMAND - trips(ZONES, {(6, 2): 99}), shard), shard=shard)


# Faults that one process names too.
FAULTS = {
    "negative": negative,
    "no route": functools.partial(stranded, unreachable="error"),
    "starved": functools.partial(unmeetable, side="starved"),
    "apart": functools.partial(unmeetable, side="apart"),
    "diverges": functools.partial(assign, route_gamma=50.0),
}


def misuses():
    """Calls that are wrong only among ranks, by what the error should say."""
    rank, rows = dist.get_rank(), own(DEMAND, True)
    wider = NETWORK.replace(capacity=NETWORK.capacity + rank)
    queues = NETWORK.replace(delay=teq.delays.HardCapacity())
    variable = rows.clone().requires_grad_(rank == 1)
    solve = functools.partial(teq.assign, shard=True)
    return {
        "On rank 1: demand has shape [7, 7], not [4, 7]": lambda: solve(
            NETWORK, DEMAND if rank else rows
        ),
        "differ in the network's capacity": lambda: solve(wider, rows),
        "differ in arrivals": lambda: teq.two_stage(
            NETWORK, ENDS[0], rows.sum(0), GAMMA, shard=True
        ),
        "differ in gap": lambda: solve(NETWORK, rows, gap=rank),
        "has no gradients": lambda: solve(NETWORK, variable),
        "takes no batch": lambda: solve(NETWORK, rows, route_gamma=torch.ones(2)),
        "or sharded origins": lambda: solve(NETWORK, rows, method="column-generation"),
        "Hard capacities cannot": lambda: solve(queues, rows),
        "Shard both": lambda: solve(NETWORK, rows, start=SOLVES["ustm"](False)),
        "result is sharded": lambda: teq.select_link(SOLVES["ustm"](True), 1),
    }


def message(call, *args):
    try:
        call(*args)
    except teq.InputError as error:
        return str(error)
    return "no error"


def exchanged(call, *args):
    """The bytes of each tensor that a call reduces over the ranks, and what it returns."""
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
        result = call(*args)
    return [tensor.nbytes for (tensor, _), _ in spy.call_args_list], result


def traffic():
    """What one dual gradient and one iteration of some methods exchange."""
    found = {}
    for model in ("assignment", "two-stage"):
        dual = dual_of(model, True)
        found[f"{model} dual"] = exchanged(lambda dual: dual().backward(), dual)[0], 0
    for name, model, method, options in [
        ("frank-wolfe", assign, "frank-wolfe", {}),
        ("evans", two_stage, "evans", {}),
        ("newton", assign, "newton", {"route_gamma": 1.0}),
    ]:
        runs = [exchanged(steps(model, method, count, **options), True) for count in (1, 2)]
        (before, _), (after, result) = runs
        added = result.history.diff().iloc[-1].to_dict()
        for size in before:
            after.remove(size)
        found[name] = after, added
    return found


class Shapes(Watch):
    """Notes the last two dimensions of every tensor."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.seen |= {
            tuple(x.shape[-2:]) for x in tree_leaves((args, result)) if torch.is_tensor(x)
        }
        return result


def shapes(shard):
    demand, options = own(DEMAND, shard), {"max_iterations": 1, "strict": False, "shard": shard}
    with Shapes() as watch:
        for method in ("routes", "frank-wolfe"):
            teq.assign(NETWORK, demand, method=method, **options)
        for method, route_gamma in [("evans", 0), ("newton", 1), ("acrcd", 0)]:
            teq.two_stage(
                NETWORK,
                *ENDS,
                GAMMA,
                method=method,
                route_gamma=route_gamma,
                intrazonal=False,
                **options,
            )
    return watch.seen


def held_routes():
    """The default method's result, its warm start, and the trips that the routes held can carry."""
    result = exact_classes(True)
    again = exact_classes(True, start=result)
    ones = solved_of(result).point.routes.along(torch.ones_like(result.flows).expand(1, 2, -1))[0]
    return result.method, result.gap, again.iterations, ones[0] > 0


def out_of_time():
    """Rank 1's clock runs fast."""
    clock = (dist.get_rank() * tick for tick in range(10**6))
    with mock.patch("torcheq.solvers.loop.time", perf_counter=lambda: next(clock)):
        return assign(True, gap=0, max_seconds=3, strict=False).iterations


def everything():
    return {
        "rows": teq.own_origins(NETWORK),
        "solves": {name: fields(solve(True)) for name, solve in SOLVES.items()},
        "duals": {model: trained(model, True) for model in ("assignment", "two-stage")},
        "layers": {kind: layer_gradients(kind, True) for kind in teq.nn.__all__},
        "faults": {name: message(fault, True) for name, fault in FAULTS.items()},
        "misuses": {text: message(call) for text, call in misuses().items()},
        "traffic": traffic(),
        "shapes": shapes(True),
        "held": held_routes(),
        "out of time": out_of_time(),
    }
