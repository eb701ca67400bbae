"""Projects against `compare` on networks that are edited here, and against trying every set."""

import functools
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import milp

import torcheq as teq
from tests import support
from tests.day import cases
from torcheq.demand import Elastic, Gravity, Modes
from torcheq.planning.projects import Search

EXACT = {"gap": 1e-12}
ZONES = [1, 2, 3, 4, 5]
NEW = {"capacity": 30.0, "free_flow_time": 1.0, "length": 2.0, "alpha": 0.15, "beta": 4.0}
PROJECTS = [
    {"project": "wider", "cost": 4, "link_id": 14, "capacity": 90.0},
    {"project": "widest", "cost": 7, "link_id": 14, "capacity": 200.0},
    {"project": "shut", "cost": 0, "link_id": 25, "closed": True},
    {"project": "tolled", "cost": -2, "link_id": 14, "toll": 3.0},
    {"project": "bypass", "cost": 3, "link_id": "in", "from_node": 1, "to_node": 99, **NEW},
    {"project": "bypass", "cost": 2, "link_id": "out", "from_node": 99, "to_node": 4, **NEW},
    {"project": "bridge", "cost": 5, "link_id": "b", "from_node": 2, "to_node": 5, **NEW},
]


@functools.cache
def links():
    network, trips = support.random_network(3)
    table = pd.DataFrame({"link_id": network.link_ids})
    table["from_node"], table["to_node"] = network.tail.numpy() + 1, network.head.numpy() + 1
    for name in ("free_flow_time", "capacity", "length", "alpha", "beta", "toll"):
        table[name] = getattr(network, name).numpy()
    return table, 2 * trips


def edited(names=(), rows=PROJECTS):
    """The network with some projects, made from a table of all its links."""
    table = links()[0].set_index("link_id").astype(object)
    for row in (dict(row) for row in rows if row["project"] in names):
        link = row.pop("link_id")
        del row["project"], row["cost"]
        if row.pop("closed", False):
            table = table.drop(link)
        for field, value in row.items():
            table.loc[link, field] = value
    return teq.Network.from_frame(table.fillna({"toll": 0.0}), ZONES)


def by_link(network, of_id, new=0):
    return torch.tensor([of_id(x) if isinstance(x, int) else new for x in network.link_ids])


def with_turns(network):
    base, places = edited(), {link: k for k, link in enumerate(network.link_ids)}
    turns = [[base.link_ids[k] for k in x] for x in cases.turning(base, 0, 1.0).turn_links.tolist()]
    kept = [[places[a], places[b]] for a, b in turns if a in places and b in places]
    return network.replace(turn_links=kept, turn_penalty=1.5)


def classes(network, trips):
    costs = by_link(network, lambda link: link % 3).double()
    closed = by_link(network, lambda link: link == 30, new=False)
    truck = {"pce": 2, "toll_factor": 0.25, "link_costs": costs, "closed_links": closed}
    return [
        teq.UserClass("car", trips, toll_factor=2.0),
        teq.UserClass("truck", 0.2 * trips.T, **truck),
        teq.UserClass("hov", 0.1 * trips, toll=0.0, closed_links=[31]),
    ]


def modes(trips):
    return Modes(cases.gravity(trips, 8.0), {"bus": torch.full((5, 5), 25.0)}, 4.0)


# Each gives the arguments of a solve from a network and trips.
STUDIES = {
    "fixed": lambda net, trips: (net, trips, {}),
    "sparse": lambda net, trips: (net, trips.to_sparse(), {}),
    "turns": lambda net, trips: (with_turns(net), trips, {}),
    "classes": lambda net, trips: (net, classes(net, trips), {}),
    "logit": lambda net, trips: (net, trips, {"route_gamma": 0.5}),
    "optimum": lambda net, trips: (net, trips, {"system_optimum": True}),
    "modes": lambda net, trips: (net, modes(trips), {}),
    "pivot": lambda net, trips: (net, Gravity.pivot(teq.assign(edited(), trips), 6.0), {}),
    "day": lambda net, trips: (
        {"am": net, "md": net.replace(toll_factor=1.0), "pm": with_turns(net)},
        [cases.cars(3 * trips, link_costs={"am": by_link(net, lambda link: link % 2).double()})],
        {},
    ),
}


@functools.cache
def solved(study, names=()):
    network, demand, options = STUDIES[study](edited(names), links()[1])
    solve = teq.solve_day if study == "day" else teq.solve
    return solve(network, demand, **options, **EXACT)


@pytest.mark.parametrize("study", STUDIES)
def test_each_benefit_is_that_of_compare(study):
    network, demand, options = STUDIES[study](edited(), links()[1])
    rows = PROJECTS if study == "fixed" else PROJECTS[2:6]  # a closure, a toll and a new node
    ranking = teq.rank_projects(network, demand, pd.DataFrame(rows), **options)
    assert ranking["benefit"].is_monotonic_decreasing
    base = solved(study)
    for row in ranking.itertuples():
        scheme = solved(study, (row.project,))
        expected = teq.compare(base, scheme)
        assert abs(expected.benefit) > 0.1
        assert row.benefit == pytest.approx(expected.benefit, abs=2e-3)
        assert row.verdict == ("gain" if expected.benefit > 0 else "harmful")
        revenue = expected.benefits["revenue_change"]["all"]
        assert row.revenue_change == pytest.approx(revenue, abs=2e-3)
        if study != "classes":  # whose totals are in passenger cars
            changes = expected.totals["change"]
            assert row.vehicle_time_change == pytest.approx(changes["total_time"], abs=2e-3)
            assert row.vehicle_distance_change == pytest.approx(changes["total_distance"], abs=2e-3)
    table = ranking.set_index("project")
    assert table["benefit_cost_ratio"]["bypass"] == table["benefit"]["bypass"] / 5
    assert table["benefit_cost_ratio"][["shut", "tolled"]].isna().all()


def test_the_choice_is_the_best_of_all_sets():
    costs = pd.DataFrame(PROJECTS).groupby("project", sort=False)["cost"].sum()
    sets = [x for k in range(7) for x in itertools.combinations(costs.index, k)]
    sets = [x for x in sets if not {"wider", "widest"} <= set(x)]
    surplus = {x: float(solved("fixed", x).surplus) for x in sets}
    for budget in (0, 9, np.inf):
        best = max((x for x in sets if costs[list(x)].sum() <= budget), key=surplus.get)
        choice = teq.choose_projects(edited(), links()[1], pd.DataFrame(PROJECTS), budget)
        assert (choice.projects, choice.optimal) == (list(best), True)
        assert choice.cost == costs[list(best)].sum()
        assert choice.benefit == pytest.approx(surplus[best] - surplus[()], abs=1e-4)
        assert teq.compare(choice.base, choice.result).benefit == pytest.approx(choice.benefit)
        assert choice.result.network.num_links == edited(best).num_links + ("shut" in best)
        assert len(choice.sets) == sum(costs[list(x)].sum() <= budget for x in sets)

    searched = teq.choose_projects(
        edited(), links()[1], pd.DataFrame(PROJECTS), np.inf, max_solves=9
    )
    assert (searched.projects, searched.optimal) == (choice.projects, False)
    assert pickle.loads(pickle.dumps(searched)).projects == choice.projects


@pytest.mark.parametrize("budget", [0, 1, np.inf])
@pytest.mark.parametrize("cost", [1, 0, -1])
def test_braess_shortcut_is_harmful_and_never_chosen(budget, cost):
    network, trips = support.braess()
    network = network.replace(open_links=torch.arange(5) != 3)
    shortcut = {"from_node": 3, "to_node": 4, "free_flow_time": 10, "capacity": 1}
    added = {"project": "new", **shortcut, "alpha": 0.1, "beta": 1}
    table = pd.DataFrame([added, {"project": "opened", "link_id": 4, "closed": False}])
    ranking = teq.rank_projects(network, trips, table.assign(cost=cost))
    assert list(ranking["verdict"]) == ["harmful"] * 2
    assert np.allclose(ranking["benefit"], 6 * (83 - 92))
    choice = teq.choose_projects(network, trips, table.assign(cost=cost), budget)
    assert (choice.projects, choice.benefit, choice.cost) == ([], 0, 0)
    assert float(choice.result.total_time) == pytest.approx(6 * 83)


def island():
    """Zone 3 hangs on link 2, and its trips jam link 1."""
    network = support.build([(1, 2, 10, 10), (2, 3, 1, 10)], zones=3)
    rows = [{"project": "cut", "link_id": 2, "closed": True}]
    rows += [{"project": "wider", "link_id": 1, "capacity": 20}]
    rows += [
        {"project": "ferry", "from_node": 1, "to_node": 3, "free_flow_time": 12, "capacity": 9}
    ]
    return network, support.trips(3, {(1, 2): 10, (1, 3): 10}), pd.DataFrame(rows).assign(cost=1)


@pytest.mark.parametrize("is_elastic", [False, True])
def test_a_project_that_strands_trips_is_no_gain_and_spoils_no_other(is_elastic):
    network, trips, table = island()
    demand = Elastic(trips, torch.full((3, 3), 35.0), 1.0) if is_elastic else trips
    ranking = teq.rank_projects(network, demand, table)
    cut = ranking.iloc[-1]
    assert (cut["project"], cut["verdict"], cut["stranded_trips"]) == ("cut", "strands trips", 10)
    assert cut[["benefit_cost_ratio", "vehicle_time_change"]].fillna(-1).max() < 0
    others = teq.rank_projects(network, demand, table[1:])
    pd.testing.assert_frame_equal(ranking[:2], others)
    choice = teq.choose_projects(network, demand, table, 3)
    assert choice.optimal and "cut" not in choice.projects
    assert ("cut",) not in list(choice.sets["projects"])
    assert ("cut", "ferry") in list(choice.sets["projects"])


def test_trips_that_the_base_drops_are_left_out_of_both():
    network, trips, table = island()
    expected = teq.rank_projects(network, trips, table)
    trips[3 - 1, 1 - 1] = 5
    with pytest.raises(teq.InputError, match="5 trips have no route"):
        teq.rank_projects(network, trips, table)
    back = {"project": "back", "from_node": 3, "to_node": 1, "free_flow_time": 1, "capacity": 9}
    table = pd.concat([table, pd.DataFrame([back | {"cost": 1}])])
    with pytest.warns(teq.InputWarning) as told:
        ranking = teq.rank_projects(network, trips, table, unreachable="drop")
    assert len(told) == 2 and "'back': It serves trips that the base" in str(told[1].message)
    assert ranking["verdict"][3] == "unknown"
    pd.testing.assert_frame_equal(ranking[:3], expected)


def test_useless_projects_are_not_chosen_and_ties_go_to_the_cheaper():
    network, trips = support.grid()
    slow = {"from_node": 1, "to_node": 24, "free_flow_time": 1e4, "capacity": 10}
    rows = [{"project": f"idle {cost}", "cost": cost, **slow} for cost in (0, -1, 0.1)]
    for name, cost in ("dear", 0.3), ("cheap", 0.2), ("twin", 0.2):
        rows.append({"project": name, "cost": cost, "link_id": 9, "capacity": 3e4})
    rows.append({"project": "other", "cost": 0.1, "link_id": 30, "capacity": 3e4})
    table = pd.DataFrame(rows)
    ranking = teq.rank_projects(network, trips, table)
    assert list(ranking["verdict"]).count("no effect") == 3
    assert [x for x in ranking["project"] if x[0] in "dct"] == ["cheap", "twin", "dear"]
    for limit in None, 5:
        choice = teq.choose_projects(network, trips, table, 0.3, max_solves=limit)
        assert choice.projects == ["cheap", "other"]


def test_a_class_pays_a_new_links_toll_and_keeps_its_own_elsewhere():
    rows = [PROJECTS[-1] | {"toll": 2.0}]

    def users(network):
        toll = by_link(network, lambda link: link % 2, new=2).double()
        return [teq.UserClass("car", links()[1], toll=toll)]

    with pytest.warns(teq.InputWarning, match="'car' has its own toll"):
        ranking = teq.rank_projects(edited(), users(edited()), pd.DataFrame(rows))
    base, scheme = (teq.assign(x, users(x), **EXACT) for x in (edited(), edited(["bridge"], rows)))
    assert ranking["benefit"][0] == pytest.approx(teq.compare(base, scheme).benefit)


def test_a_bus_lane_changes_who_may_use_a_link():
    network, trips = edited(), links()[1]
    users = [teq.UserClass("car", trips), teq.UserClass("bus", 0.1 * trips)]
    rows = [{"project": "lane", "cost": 1, "link_id": 14, "allowed_uses": "bus"}, PROJECTS[0]]
    with pytest.warns(teq.InputWarning, match="not for cars"):
        ranking = teq.rank_projects(network, users, pd.DataFrame(rows)).set_index("project")
    base = teq.assign(network, users, **EXACT)
    lane = teq.assign(network, [teq.UserClass("car", trips, closed_links=[14]), users[1]], **EXACT)
    wider = teq.assign(edited(["wider"]), users, **EXACT)
    for name, scheme in ("lane", lane), ("wider", wider):
        assert ranking["benefit"][name] == pytest.approx(teq.compare(base, scheme).benefit)


def test_what_cannot_be_solved_is_told():
    network, trips, table = edited(), links()[1], pd.DataFrame(PROJECTS)
    subsidy = pd.DataFrame([PROJECTS[0], PROJECTS[3] | {"toll": -100.0}])
    with pytest.warns(teq.InputWarning, match="project 'tolled': .* No toll may make"):
        assert list(teq.rank_projects(network, trips, subsidy)["verdict"]) == ["gain", "unknown"]
        assert not teq.choose_projects(network, trips, subsidy, 9).optimal
        assert list(teq.rank_projects(network, trips, subsidy[1:])["verdict"]) == ["unknown"]
    with pytest.raises(teq.ConvergenceError, match="With project") as stopped:
        teq.rank_projects(network, trips, table, start=solved("fixed"), max_iterations=1)
    assert "unknown" in list(stopped.value.result["verdict"])
    for budget in (-1, np.nan, "9", None):
        with pytest.raises(teq.InputError, match="is not a number, 0 or more"):
            teq.choose_projects(network, trips, table, budget)
    for batched in (network.replace(toll=network.toll[None]), trips), (network, trips[None]):
        with pytest.raises(teq.InputError, match="not a batch"):
            teq.rank_projects(*batched, table)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_of_interacting_projects(seed):
    """Projects overlap, some exclude each other, and three are of use only together."""
    rng, count = np.random.default_rng(seed), 16
    costs, alone = rng.uniform(1, 3, count), rng.uniform(-1, 5, count)
    costs[-1], alone[:3] = -1, 0
    overlap = np.triu(rng.normal(-0.3, 0.6, (count, count)) * (rng.random((count, count)) < 0.3), 1)
    overlap[:3] = 0
    rivals = np.zeros((count, count), bool)
    rivals[[4, 5, 5, 6], [5, 4, 6, 5]] = True

    def benefits(sets):
        values = sets @ alone + ((sets @ overlap) * sets).sum(1) + 14 * sets[:, :3].all(1)
        return np.where(sets[:, 7] & ~sets[:, 8], -np.inf, values)

    every = (np.arange(2**count)[:, None] >> np.arange(count)) % 2 > 0
    every = every[(every @ costs <= 12) & ~(every[:, 5] & (every[:, 4] | every[:, 6]))]
    asked = []
    search = Search(lambda sets: asked.append(len(sets)) or benefits(sets), costs, rivals, 12, 1e-9)
    assert len(search.all_sets(2**count)) == len(every) and search.all_sets(1000) is None
    search.run(600)
    assert benefits(search.best()[None]) == pytest.approx(benefits(every).max())
    assert sum(asked) < 650


def test_the_search_matches_a_knapsack_of_many_projects():
    rng, count = np.random.default_rng(0), 60
    costs, alone = rng.uniform(1, 9, count), rng.uniform(-1, 5, count)
    budget = costs.sum() / 3
    best = milp(-alone, integrality=1, bounds=(0, 1), constraints=(costs, -np.inf, budget))
    search = Search(lambda sets: sets @ alone, costs, np.zeros((count, count), bool), budget, 1e-9)
    search.run(15 * count)
    assert search.best() @ alone == pytest.approx(-best.fun)


def test_a_days_choice_is_solved_on_its_own_links():
    periods, demand, _ = STUDIES["day"](edited(), links()[1])
    choice = teq.choose_projects(periods, demand, pd.DataFrame(PROJECTS[-3:] + PROJECTS[:1]), 9)
    expected = solved("day", tuple(choice.projects))
    assert choice.projects and choice.result.network.num_links == expected.network.num_links
    assert choice.benefit == pytest.approx(teq.compare(choice.base, expected).benefit, abs=2e-3)


def test_a_published_design_is_matched():
    text = support.shared("data/design/SF_DNDP_20_3.txt").read_text()
    rows = [line.split()[:11] for line in text.splitlines() if line.strip()[:1].isdigit()]
    names = "from_node to_node capacity length free_flow_time alpha beta speed toll type cost"
    table = pd.DataFrame(rows, columns=names.split()).astype(float)[76:].assign(project=range(20))
    budget = table["cost"].sum() / 2  # exchanges of up to three projects miss this by 0.8%
    choice = teq.choose_projects(*support.public("SiouxFalls"), table, budget, max_solves=500)
    assert float(choice.result.total_time) <= 1.0005 * 4_308_800 and not choice.optimal
