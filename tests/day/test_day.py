"""A day is one equilibrium: of each period's routes, and of each purpose's trips."""

import numpy as np
import pandas as pd
import pytest
import torch

import torcheq as teq
from tests import support
from tests.day.cases import SHOP, WORK, cars, check, gravity, periods, turning
from tests.demand import cases as models
from torcheq.delays import Akcelik, Conical, Custom
from torcheq.demand import Gravity, Modes, Purpose
from torcheq.solvers.demand_step import NewtonSteps

EXACT = {"gap": 1e-12, "residual": 1e-9}


def small(seed=0):
    network, trips = support.random_network(seed)
    return periods(network), 2 * trips


def same(first, second, tolerance=1e-6):
    assert (first - second).abs().max() <= tolerance * second.abs().max()


def test_anaheim():
    network, trips = support.public("Anaheim")
    networks, classes = periods(network), [cars(1.5 * trips)]
    check(teq.solve_day(networks, classes, gap=1e-10, residual=1e-8), networks, classes, 1e-10)


@pytest.mark.parametrize("options", [{}, {"route_gamma": 1.0}, {"system_optimum": True}])
def test_one_period_outward_is_solve(options):
    network, trips = support.random_network(1)
    model = gravity(trips, 5.0)
    day = teq.solve_day({"am": network}, [Purpose("all", model, {"am": 1})], **options)
    alone = teq.solve(network, model, **options)
    for found, wanted in [
        (day.vehicles, alone.flows),
        (day.trips["all"], alone.demand),
        (day.periods["am"].skims, alone.skims),
        (day.surplus, alone.surplus),
        (day.objective, alone.objective),
        (day.total_time, alone.total_time),
    ]:
        same(found, wanted, 1e-9)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(models.NAMES)))
def test_every_model_beside_a_class_with_its_own_terms(seed, name):
    networks, trips = small(seed)
    links = networks["am"].num_links
    networks["md"] = networks["md"].replace(open_links=torch.arange(links) != links - 1)
    freight = Purpose("freight", trips / 9, {"md": 0.7}, {"am": 0.1, "pm": 0.2})
    terms = {"toll": {"am": 1.5}, "link_costs": 0.2, "closed_links": {"pm": [links - 2]}}
    classes = [
        cars(trips, models.model(name, models.parts(trips))),
        teq.UserClass("truck", [freight], pce=2.5, toll_factor=0.5, **terms),
    ]
    day = teq.solve_day(networks, classes, **EXACT)
    check(day, networks, classes, 1e-12)
    parts = [part for period in day.periods.values() for part in period.classes.values()]
    same(day.vehicles, sum(part.flows for part in parts))


@pytest.mark.parametrize("seed", range(6))
def test_awkward_networks(seed):
    network, trips = support.random_network(seed, awkward=True)
    networks, classes = periods(network), [cars(trips)]
    check(teq.solve_day(networks, classes, **EXACT), networks, classes, 1e-12)


@pytest.mark.parametrize("options", [{"engine": "scatter"}, {"method": "evans"}])
def test_other_methods(options):
    networks, trips = small()
    gap = 1e-8 if "engine" in options else 1e-3
    day = teq.solve_day(networks, [cars(trips)], gap=gap, **options)
    best = teq.solve_day(networks, [cars(trips)], **EXACT)
    paid = sum(period.flows @ period.costs for period in day.periods.values())
    assert -1e-9 <= day.objective - best.objective <= day.gap * paid + 1e-9


def test_a_jam_takes_newtons_steps(monkeypatch):
    steps, take = [], NewtonSteps.take
    monkeypatch.setattr(NewtonSteps, "take", lambda *x: steps.append(1) or take(*x))
    network, trips = support.grid()
    must_travel = Gravity(6 * trips.sum(1), 6 * trips.sum(0), 1.0, intrazonal=False)
    networks, classes = periods(network), [cars(trips, must_travel)]
    day = teq.solve_day(networks, classes, gap=1e-10, residual=1e-8)
    assert steps and day.iterations < 80
    check(day, networks, classes, 1e-10)


def test_a_quiet_period_meets_the_gap_too():
    network, trips = support.grid()
    networks = {"day": network, "night": network.replace(capacity=1e-4 * network.capacity)}
    classes = [teq.UserClass("car", [Purpose("all", trips, {"day": 1 - 1e-4}, {"night": 1e-4})])]
    check(teq.solve_day(networks, classes, gap=1e-6), networks, classes, 1e-6)


@pytest.mark.parametrize(
    ("differing", "options"),
    [
        ("turns", {}),
        ("turns", {"route_gamma": 2.0, "route_set": "efficient"}),
        ("turns", {"route_gamma": 2.0, "max_links": 6}),
        ("formulas", {}),
        ("formulas", {"route_gamma": 1.0}),
        ("code", {}),
    ],
)
def test_each_period_is_the_assignment_of_its_trips(differing, options):
    networks, trips = small(2)
    if differing == "turns":
        networks["am"] = turning(networks["am"], 0, 2.0)
        networks["pm"] = turning(networks["pm"], 1, torch.inf)
    else:
        last = Akcelik() if differing == "formulas" else Custom(lambda ratio: 1 + ratio**3)
        networks["am"] = networks["am"].replace(delay=Conical(), alpha=4.0)
        networks["pm"] = networks["pm"].replace(delay=last)
    day = teq.solve_day(networks, cars(trips).demand, **EXACT, **options)
    for name, network in networks.items():
        period = day.periods[name]
        alone = teq.assign(network, period.demand, gap=1e-12, **options)
        for field in ("flows", "skims", "total_time", "objective", "surplus"):
            same(getattr(period, field), getattr(alone, field), 1e-5)
        link = network.link_ids[int(period.flows.argmax())]
        same(teq.select_link(period, link).trips, teq.select_link(alone, link).trips, 1e-4)
    felt = day.purposes["work"].skims
    same(day.trips["work"], teq.distribute(felt, trips.sum(1), trips.sum(0), 8.0))


def test_each_period_has_its_own_length_for_akceliks_queue():
    road = pd.DataFrame({"from_node": [1], "to_node": [2], "free_flow_time": 5, "capacity": 100})
    hours = {"peak": 3, "night": 12}
    networks = {name: teq.Network.from_frame(road, [1, 2], hours=x) for name, x in hours.items()}
    networks = {name: x.replace(delay=Akcelik(), alpha=1e-12) for name, x in networks.items()}
    trips = support.trips(2, {(1, 2): 3000})  # twice the capacity in both
    day = teq.solve_day(networks, [Purpose("all", trips, {"peak": 0.2, "night": 0.8})])
    for name, length in hours.items():  # the mean wait in such a queue is half the period
        assert day.periods[name].times.item() == pytest.approx(5 + 60 * length / 2)


def test_a_batch_is_its_samples_and_a_bad_one_spoils_no_other():
    networks, trips = small()
    share = torch.tensor([0.2, 0.5, 0.9, 0.4], dtype=torch.float64)
    back = torch.tensor([0.8, 0.5, 0.3, 0.6], dtype=torch.float64)
    capacity = networks["am"].capacity * (1 + share[:, None])

    def solve(k, **options):
        purpose = Purpose("work", gravity(trips, 6.0), {"am": share[k]}, {"pm": back[k]})
        am = networks["am"].replace(capacity=capacity[k])
        return teq.solve_day(networks | {"am": am}, [purpose], **EXACT, **options)

    days = solve(slice(None), strict=False)
    assert days.converged.tolist() == [True, True, False, True]
    assert "add up to 1.2" in days.failures[2,] and days.vehicles[2].isnan().all()
    assert not days.periods["md"].flows[0].any()
    for k in (0, 3):
        same(days[k].vehicles, solve(k).vehicles)
        same(days[k].trips["work"], solve(k).trips["work"])
        assert days[k].gap <= 1e-12 and solve(k, start=days[k]).iterations == 0


def test_a_start_carries_over_to_other_links():
    network, trips = support.grid()
    networks, classes = periods(network), [cars(trips)]
    base = teq.solve_day(networks, classes, **EXACT)
    reordered = dict(reversed(networks.items()))
    assert teq.solve_day(reordered, classes, start=base).iterations == 0

    fields = ("tail", "head", *teq.network.LINK_FIELDS, "link_ids")
    fewer = periods(network.replace(**{name: getattr(network, name)[:-1] for name in fields}))
    warm = teq.solve_day(fewer, classes, start=base, **EXACT)
    check(warm, fewer, classes, 1e-12)
    assert warm.history["gap"][0] < teq.solve_day(fewer, classes).history["gap"][0] / 2
    assert (
        teq.assign(networks["am"], base.periods["am"].demand, start=base.periods["am"]).gap < 1e-11
    )


def test_a_pivot_gives_its_base_back_and_moves_as_its_model_does():
    networks, trips = small()
    model = Modes(gravity(trips, 8.0), {"bus": 20.0}, 5.0)
    stated = [cars(trips, model, pce=1.2, toll={"md": 0.5}, toll_factor=2.0)]
    base = teq.solve_day(networks, stated, **EXACT)
    gammas = {"work": 8.0, "shop": 4.0}
    pivots = [Purpose(name, Gravity.pivot(base.purposes[name], x)) for name, x in gammas.items()]
    again = teq.solve_day(networks, pivots)
    assert again.iterations == 0
    same(again.trips["work"], base.trips["work"], 1e-9)

    scheme = networks | {"am": networks["md"]}
    pivoted, solved = (teq.solve_day(scheme, x, **EXACT) for x in (pivots, stated))
    same(pivoted.vehicles, solved.vehicles)
    same(pivoted.purposes["work"].modes["bus"], solved.purposes["work"].modes["bus"])
    same(pivoted.surplus - again.surplus, solved.surplus - base.surplus)


def one_way_at_night():
    """Zone 3 cannot be left at night."""
    ends = [(1, 2), (2, 1), (2, 3), (3, 2)]
    network = support.build([(*pair, 5, 10) for pair in ends], zones=3)
    return {"day": network, "night": network.replace(open_links=[True, True, True, False])}


def test_a_route_is_needed_only_where_there_is_a_share():
    networks, trips = one_way_at_night(), support.trips(3, {(1, 2): 4, (1, 3): 6})
    day = teq.solve_day(networks, [Purpose("out", trips, {"night": 0.5}, {"day": 0.5})])
    assert day.vehicles.tolist() == pytest.approx([5, 5, 3, 3]) and day.surplus.isfinite()
    never = {"day": 0.5, "night": torch.zeros((), requires_grad=True)}
    with pytest.raises(teq.InputError, match=r"'night' has no derivative, .* zone 1 to zone 3"):
        teq.solve_day(networks, [Purpose("out", trips, {"night": 0.5}, never)])

    late = [Purpose("late", trips, {"day": 0.75}, {"night": 0.25}, occupancy=2)]
    fault = r"6 trips of purpose 'late' .* zone 1 to zone 3.*returning .*'night'.*open_links .* 4"
    with pytest.raises(teq.InputError, match=fault):
        teq.solve_day(networks, late)
    with pytest.warns(teq.InputWarning, match="dropped"):
        day = teq.solve_day(networks, late, unreachable="drop")
    assert day.vehicles.tolist() == pytest.approx([1.5, 0.5, 0, 0])
    assert (day.dropped, day.periods["night"].dropped, day.surplus) == (6, 0.75, -np.inf)


def test_a_model_avoids_the_zones_that_nobody_could_come_back_from():
    choice = Gravity(torch.tensor([10.0, 0, 0]), None, 5.0, intrazonal=False)
    day = teq.solve_day(one_way_at_night(), [Purpose("late", choice, {"day": 0.5}, {"night": 0.5})])
    assert day.trips["late"][0].tolist() == pytest.approx([0, 10, 0])


def test_float32_gives_float32():
    networks, trips = small()
    narrow = {name: network.to(torch.float32) for name, network in networks.items()}
    day = teq.solve_day(narrow, [cars(trips.float())])
    assert {x.dtype for x in (day.vehicles, day.trips["work"], day.surplus)} == {torch.float32}
    same(day.vehicles, teq.solve_day(networks, [cars(trips)]).vehicles, 1e-3)


@pytest.mark.parametrize(
    ("fields", "fault"),
    [
        ({"outward": {"am": 1.0}, "returning": {"pm": 1.0}}, "add up to 2: 1 outward and 1 ret"),
        ({"outward": {"am": 0.333, "md": 0.333, "pm": 0.333}}, "add up to 0.999"),
        (
            {"outward": {"am": 1.5, "pm": -0.5}},
            "outward share of purpose 'x' in period 'pm' is -0.5",
        ),
        ({"returning": {"am": np.nan}}, "returning share .* is nan"),
        ({"outward": {"AM": 1.0}}, "names the period 'AM'.* 'am', 'md', 'pm'"),
        ({"outward": [0.5, 0.5, 0.0]}, "must be a dict by period"),
        ({}, "does not say when"),
        ({**WORK, "occupancy": 0}, "occupancy of purpose 'x' is 0"),
    ],
)
def test_bad_purposes(fields, fault):
    networks, trips = small()
    with pytest.raises(teq.InputError, match=fault):
        teq.solve_day(networks, [Purpose("x", trips, **fields)])


def test_bad_calls():
    networks, trips = small()
    network, work = networks["am"], Purpose("work", trips, **WORK)
    hard = network.replace(delay=teq.delays.HardCapacity())
    for arguments, options, fault in [
        ((network, [work]), {}, "dict of networks"),
        ((networks | {"pm": small(1)[0]["pm"]}, [work]), {}, "'pm' has other links"),
        ((networks | {"pm": network.replace(capacity=-1)}, [work]), {}, "Period 'pm': link 1 "),
        ((networks | {"pm": hard}, [work]), {}, "'pm' has hard capacities"),
        ((networks, trips), {}, "needs a list of UserClass"),
        ((networks, [teq.UserClass("car", trips)]), {}, "must be a list of purposes"),
        ((networks, [work, work]), {}, "Two purposes are named 'work'"),
        ((networks, [Purpose("shop", -trips, **SHOP)]), {}, "demand of purpose 'shop' from zone 1"),
        ((networks, [cars(trips, toll={"ev": 1})]), {}, "toll of class 'car' names .*'ev'"),
        ((networks, [work]), {"method": "ustm"}, "does not handle .*a day of periods"),
        ((networks, [work]), {"shard": True}, "shard=True"),
        ((networks, [work]), {"start": teq.assign(network, trips)}, "A day starts from a day"),
    ]:
        with pytest.raises(teq.InputError, match=fault):
            teq.solve_day(*arguments, **options)
    with pytest.raises(teq.InputError, match="Only solve_day"):
        teq.solve(network, [teq.UserClass("car", [work])])
    with pytest.raises(teq.InputError, match=r"base.purposes\['work'\]"):
        Gravity.pivot(teq.solve_day(networks, [work]), 5.0)


def test_shares_that_were_rounded_are_used_as_given():
    networks, trips = small()
    day = teq.solve_day(networks, [Purpose("work", trips, {"am": 0.5}, {"pm": 0.5001})])
    same(day.periods["pm"].demand, 0.5001 * trips.T, 1e-15)
