"""A day's derivatives, at default options, against finite differences of exact solves."""

import pytest
import torch

import torcheq as teq
from tests import support
from tests.day.cases import cars, periods, turning
from tests.demand import cases as models
from torcheq.demand import Purpose

NETWORK, TRIPS = support.random_network(3)
EXACT = {"gap": 1e-14, "residual": 1e-12, "strict": False, "max_iterations": 20}


def inputs():
    def numbers(*values):
        return torch.tensor(values, dtype=torch.float64)

    return models.parts(2 * TRIPS) | {
        "capacity": 0.6 * NETWORK.capacity,
        "time": NETWORK.free_flow_time,
        "toll": 0.1 * NETWORK.length,
        "work": numbers(0.4, 0.1, 0.05, 0.45),
        "freight": numbers(0.5, 0.3, 0.2),
        "occupancy": numbers(1.2)[0],
        "pce": numbers(2.0)[0],
        "loads": TRIPS / 4,
    }


def loss(x, model, **options):
    """A number that depends on every result."""
    networks = periods(NETWORK.replace(free_flow_time=x["time"]))
    networks["am"] = networks["am"].replace(capacity=x["capacity"])
    a, b, c, d = x["work"] / x["work"].sum()
    persons = x["trips"] if model == "fixed" else models.model(model, x)
    work = Purpose("work", persons, {"am": a, "md": b}, {"am": c, "pm": d}, x["occupancy"])
    a, b, c = x["freight"] / x["freight"].sum()
    freight = Purpose("freight", x["loads"], {"md": a, "pm": b}, {"am": c})
    classes = [teq.UserClass("car", [work, freight], pce=x["pce"], toll={"pm": x["toll"]})]
    day = teq.solve_day(networks, classes, **options)
    pm, work = day.periods["pm"], day.purposes["work"]
    results = [day.vehicles, day.surplus, day.objective, day.total_time, work.demand, work.skims]
    results += [pm.flows, pm.skims, pm.demand, pm.times, pm.objective, *work.modes.values()]
    flat = torch.cat([r.flatten() / (1 if r.dim() else 100) for r in results])
    return flat @ (1 + torch.arange(len(flat)).to(flat).sin())


def direction(x, names, seed):
    """A change in some inputs. The trips' sums by row and by column stay equal."""
    generator = torch.Generator().manual_seed(seed)
    return {k: x[k] * (torch.rand(x[k].shape, generator=generator) - 0.3) for k in names}


def moved(x, change, step):
    return x | {k: x[k] + step * d for k, d in change.items()}


def gradient(x, model, **options):
    leaves = {k: value.clone().requires_grad_() for k, value in x.items()}
    found = torch.autograd.grad(
        loss(leaves, model, **options),
        [*leaves.values()],
        create_graph=True,
        materialize_grads=True,
    )
    return leaves, dict(zip(leaves, found, strict=True))


def along(slopes, change):
    return sum((slopes[k] * d).sum() for k, d in change.items())


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("prior", {}),
        ("modes-elastic", {}),
        ("rows", {"route_gamma": 1.0}),
    ],
)
def test_first_and_second_derivatives(model, options):
    x, step = inputs(), 1e-5
    leaves, slopes = gradient(x, model, **options)
    groups = [["work", "freight"], ["occupancy", "pce"], ["capacity", "time", "toll"]]
    groups += [[*models.parts(TRIPS), "loads"]]
    for names in groups:
        change = direction(x, names, 1)
        above, below = (loss(moved(x, change, s), model, **options, **EXACT) for s in (step, -step))
        wanted = float(above - below) / (2 * step)
        assert along(slopes, change).item() == pytest.approx(wanted, rel=1e-4), names

    change = direction(x, x, 2)
    product = torch.autograd.grad(along(slopes, change), [*leaves.values()], materialize_grads=True)
    above, below = (
        gradient(moved(x, change, s), model, **options, **EXACT)[1] for s in (step, -step)
    )
    for name, found in zip(leaves, product, strict=True):
        wanted = (above[name] - below[name]) / (2 * step)
        assert (found - wanted).norm() <= 1e-3 * wanted.norm() + 1e-9, name


@pytest.mark.parametrize("model", ["prior", "fixed"])
def test_a_share_of_zero_has_the_derivative_from_above(model):
    x, step = inputs(), 1e-6
    x["work"][1] = x["freight"][0] = 0  # nobody travels at midday
    _, slopes = gradient(x, model)
    for name, place in ("work", 1), ("freight", 0):
        change = {name: torch.eye(len(x[name]), dtype=torch.float64)[place]}
        rise = loss(moved(x, change, step), model, **EXACT) - loss(x, model, **EXACT)
        assert slopes[name][place].item() == pytest.approx(rise.item() / step, rel=1e-4)


def test_a_turn_penalty_and_the_vehicles_of_two_classes():
    def vehicles(x, **options):
        networks = periods(NETWORK) | {"pm": turning(NETWORK, 0, x)}
        trucks = teq.UserClass(
            "truck", [Purpose("loads", TRIPS / 3, {"am": x, "pm": 1 - x})], pce=2
        )
        day = teq.solve_day(networks, [cars(2 * TRIPS), trucks], **options)
        return day.vehicles @ NETWORK.capacity.sin()

    x = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
    above, below = (vehicles(x.detach() + step, **EXACT) for step in (1e-5, -1e-5))
    assert torch.isclose(torch.autograd.grad(vehicles(x), x)[0], (above - below) / 2e-5, 1e-4)


def test_forward_mode_and_vmap():
    x = inputs()
    _, slopes = gradient(x, "prior")

    def of_shares(shares):
        return loss(x | {"work": shares}, "prior")

    assert torch.allclose(torch.func.jacfwd(of_shares)(x["work"]), slopes["work"], rtol=1e-5)
    both = torch.func.vmap(torch.func.grad(of_shares))(torch.stack([x["work"], 2 * x["work"]]))
    assert torch.allclose(both, torch.stack([slopes["work"], slopes["work"] / 2]), rtol=1e-5)
