import numpy as np
import pytest
import torch

import torcheq as teq
from tests.support import braess, build, grid, random_network, trips
from torcheq.demand import Elastic, Gravity, Modes

EXACT = {"gap": 1e-13, "residual": 1e-11}
COLUMNS = ["total_time_per_capacity", "total_time_per_toll"]


def classes(demand):
    return [
        teq.UserClass("car", demand * 0.7, toll_factor=2.0),
        teq.UserClass(
            "truck", demand.T * 0.2, pce=2.5, gamma=9, distance_factor=0.4, closed_links=[20]
        ),
    ]


def two_stage(network, demand, **options):
    return teq.two_stage(network, demand.sum(1), demand.sum(0), 5.0, **options)


def responses(network, demand, **options):
    """Each kind of demand model, in a class of its own."""
    models = [
        Gravity(demand.sum(1) / 3, None, 5.0, prior=demand.T, pair_costs=2 * torch.eye(5)),
        Elastic(demand / 3, 9.0, 20.0),
        Modes(Gravity(demand.sum(1) / 2, demand.sum(0) / 2, 8.0), {"bus": 12.0}, 4.0),
    ]
    classes = [teq.UserClass(f"c{k}", x, pce=1 + k / 4) for k, x in enumerate(models)]
    return teq.solve(network, classes, **options)


MODELS = {
    "responses": responses,
    "assignment": teq.assign,
    "logit": lambda *given, **more: teq.assign(*given, route_gamma=0.8, max_links=6, **more),
    "optimum": lambda *given, **more: teq.assign(*given, system_optimum=True, **more),
    "classes": lambda network, demand, **more: teq.assign(network, classes(demand), **more),
    "two-stage": two_stage,
    "masked": lambda network, demand, **more: two_stage(
        network, demand, pairs=torch.eye(5).roll(1, 0) == 0, intrazonal=False, **more
    ),
    "two-stage classes": lambda network, demand, **more: teq.two_stage(
        network, classes(demand), gamma=3.0, **more
    ),
}


def congested():
    network, demand = random_network(3, nodes=8)
    tolls = torch.linspace(0.5, 2, network.num_links, dtype=torch.float64)
    return network.replace(toll=tolls, toll_factor=0.5), demand * 2


def assert_matches_differences(table, model, network, demand):
    """Along a random direction, which checks every link at once."""
    noise = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, network.num_links))
    for name, direction in ("capacity", noise * network.capacity), ("toll", noise):
        up, down = (
            model(
                network.replace(**{name: getattr(network, name) + h * direction}), demand, **EXACT
            )
            for h in (1e-5, -1e-5)
        )
        difference = float(up.total_time - down.total_time) / 2e-5
        assert abs(difference) > 1e-2
        assert table[f"total_time_per_{name}"] @ direction.numpy() == pytest.approx(
            difference, 1e-4
        )


@pytest.mark.parametrize("name", MODELS)
def test_it_matches_finite_differences_even_after_saving(name, tmp_path):
    network, demand = congested()
    MODELS[name](network, demand).save(tmp_path)
    table = teq.sensitivity(teq.load_result(tmp_path))
    assert_matches_differences(table, MODELS[name], network, demand)


@pytest.mark.parametrize("model", [teq.assign, two_stage])
def test_it_matches_finite_differences_on_a_jammed_grid(model):
    network, demand = grid()
    assert_matches_differences(teq.sensitivity(model(network, demand)), model, network, demand)


@pytest.mark.parametrize("name", ["classes", "responses"])
def test_turn_penalties_match_finite_differences_after_saving(name, tmp_path):
    (network, demand), model = congested(), MODELS[name]
    turns = (network.head[:, None] == network.tail).nonzero()[::2]
    penalty, noise = torch.from_numpy(np.random.default_rng(0).uniform(0.1, 1, (2, len(turns))))
    penalty[0] = torch.inf
    network = network.replace(turn_links=turns, turn_penalty=penalty)
    model(network, demand).save(tmp_path)
    table = teq.sensitivity(saved := teq.load_result(tmp_path), turns=True)
    up, down = (
        model(network.replace(turn_penalty=penalty + h * noise), demand, **EXACT).total_time
        for h in (1e-5, -1e-5)
    )
    slopes = table["total_time_per_penalty"]
    assert slopes @ noise.numpy() == pytest.approx(float(up - down) / 2e-5, 1e-4) and not slopes[0]
    assert table[["from_link", "to_link"]].to_numpy().tolist() == (turns + 1).tolist()
    assert_matches_differences(teq.sensitivity(saved), model, network, demand)


def test_one_road_has_its_closed_form():
    network = build([(1, 2, 10, 100), (2, 1, 10, np.inf), (2, 1, 20, 0, 0, 0)], zones=2)
    table = teq.sensitivity(teq.assign(network, trips(2, {(1, 2): 200, (2, 1): 50})))
    assert [*table] == ["link_id", "from_node", "to_node", *COLUMNS]
    widening = -200 * 10 * 0.15 * 4 * 200**4 / 100**5
    assert table[COLUMNS].to_numpy() == pytest.approx(np.array([[widening, 0], [0, 0], [0, 0]]))


def test_it_says_to_narrow_or_to_toll_braess_shortcut():
    shortcut = teq.sensitivity(teq.assign(*braess())).iloc[3]
    assert shortcut.total_time_per_capacity > 0 > shortcut.total_time_per_toll


@pytest.mark.parametrize("model", [teq.assign, two_stage])
def test_a_loose_result_in_float32_gives_the_exact_answer(model):
    network, demand = congested()
    loose = model(network.to(torch.float32), demand.float(), method="frank-wolfe", gap=1e-2)
    found, exact = (teq.sensitivity(x)[COLUMNS].to_numpy() for x in (loose, model(network, demand)))
    assert found == pytest.approx(exact, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_it_leaves_the_users_gradients_alone(mode):
    network, demand = congested()
    capacity = network.capacity.clone().requires_grad_()
    with mode():  # a solution that has gradients is settled further
        solved = teq.assign(network.replace(capacity=capacity.detach().requires_grad_()), demand)
    expected = teq.sensitivity(solved.detach())
    with mode():
        table = teq.sensitivity(teq.assign(congested()[0].replace(capacity=capacity), demand))
    assert table.equals(expected) and capacity.grad is None


def test_it_warns_where_tolls_count_for_nothing():
    network, demand = braess()
    with pytest.warns(teq.InputWarning, match="toll_factor"):
        table = teq.sensitivity(teq.assign(network.replace(toll_factor=0.0), demand))
    assert not table["total_time_per_toll"].any()


def test_it_takes_one_sample_and_no_queues():
    network, demand = congested()
    batch, alone = (
        teq.assign(network, [*classes(demand), teq.UserClass("van", demand, toll_factor=factor)])
        for factor in (torch.tensor([1.0, 3.0]), 3.0)
    )
    with pytest.raises(teq.InputError, match="batch"):
        teq.sensitivity(batch)
    found, expected = (teq.sensitivity(x)[COLUMNS].to_numpy() for x in (batch[1], alone))
    assert found == pytest.approx(expected)
    with pytest.raises(teq.InputError, match="hard capacities"):
        teq.sensitivity(teq.assign(network.replace(delay=teq.delays.HardCapacity()), demand / 20))
