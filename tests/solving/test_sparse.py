"""Sparse trips, which are solved over a list of pairs, give what dense ones do."""

import contextlib
import copy
import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner
from scipy.sparse import coo_array, csr_matrix
from torch.testing import assert_close
from torch.utils._pytree import tree_map

import torcheq as teq
from tests.support import build, random_network
from torcheq.cli import main
from torcheq.numerics import pairs

EXACT = {"gap": 1e-13}
close = functools.partial(assert_close, rtol=1e-6, atol=1e-6, equal_nan=True)


@pytest.fixture
def listing(monkeypatch):
    """A block in which even a few zones' trips are listed."""

    @contextlib.contextmanager
    def block():
        with monkeypatch.context() as patch:
            patch.setattr(pairs, "LEAST_ZONES", 0)
            patch.setattr(pairs, "MOST_SHARE", 1.0)
            yield

    return block


@pytest.fixture
def both(listing):
    """The result of a call over every pair, and over a list."""

    def results(call):
        dense = call()
        with listing():
            listed = call()
        assert is_listed(listed)
        assert not is_listed(dense)
        return dense, listed

    return results


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr(pairs.Listed, "dense", lambda _: pytest.fail("A dense matrix was made."))


def is_listed(result):
    return pairs.pairs_of(result).listed


def thinned(demand, seed):
    return 3 * demand * torch.tensor(np.random.default_rng(seed).random(demand.shape) < 0.3)


@functools.cache
def town():
    """A network with turns, and three classes' trips between different pairs."""
    network, demand = teq.datasets.city(8)
    turns = (network.head[:, None] == network.tail).nonzero()[::7]
    penalties = torch.linspace(0.1, 1, len(turns), dtype=torch.float64)
    network = network.replace(turn_links=turns, turn_penalty=penalties)
    return network, [thinned(demand + demand.mean(), seed) / 4 for seed in range(3)]


def classes(matrices):
    first, second, third = matrices
    truck = teq.UserClass("truck", third, pce=2.0, distance_factor=0.5, closed_links=[5])
    return [teq.UserClass("car", first), teq.UserClass("van", second), truck]


def assert_same(result, other):
    for name in ("flows", "demand", "skims", "total_time", "objective", "surplus", "dropped"):
        close(getattr(result, name), getattr(other, name))
    for name, part in result.classes.items():
        for field in ("flows", "demand", "skims"):
            close(getattr(part, field), getattr(other.classes[name], field))


@pytest.mark.parametrize("seed", range(6))
def test_awkward_networks_give_the_same(both, seed):
    network, demand = random_network(seed, nodes=30, zones=20, awkward=True)
    dense, listed = both(lambda: teq.assign(network, thinned(demand, seed) / 9, **EXACT))
    for name in ("times", "demand", "skims", "objective"):
        close(getattr(listed, name), getattr(dense, name))


@pytest.mark.parametrize("options", [{}, {"system_optimum": True}, {"damping": 1e-3}])
def test_classes_and_turns_have_the_same_values_and_gradients(both, options):
    network, matrices = town()
    capacity = network.capacity.clone().requires_grad_()
    leaves = [matrix.to_sparse().requires_grad_() for matrix in matrices]
    varied = network.replace(capacity=capacity)
    dense, listed = both(lambda: teq.assign(varied, classes(leaves), **EXACT, **options))
    assert_same(listed, dense)

    def gradients(result):
        truck, weights = result.classes["truck"], matrices[0] + 1
        loss = (weights * (result.skims + truck.skims + result.demand)).sum()
        loss = loss + truck.flows.square().sum() + result.classes["van"].flows.square().sum()
        loss = loss + (weights * teq.route_skims(result, "van").distance).sum()
        return [x.to_dense() for x in torch.autograd.grad(loss, [capacity, *leaves])]

    close(gradients(listed), gradients(dense), rtol=1e-5, atol=1e-4)


def test_a_zero_that_is_stored_or_dense_has_its_gradient(listing):
    network, demand = random_network(0)
    demand[0, 3] = demand[2, 1] = 0
    places = torch.ones(5, 5).nonzero().T
    values, dense = demand.flatten().requires_grad_(), demand.clone().requires_grad_()
    with listing():
        stored = torch.sparse_coo_tensor(places, values, check_invariants=True)
        results = [teq.assign(network, trips, **EXACT) for trips in (stored, dense)]
    assert [*map(is_listed, results)] == [True, False]
    sum(result.total_time for result in results).backward()
    more = demand.clone()
    more[0, 3] = 1e-5
    slope = (teq.assign(network, more, **EXACT).total_time - results[1].total_time) / 1e-5
    close(values.grad[3], slope, rtol=1e-4)
    close(dense.grad.flatten(), values.grad)


def test_transforms_reach_the_skims_of_every_pair(listing):
    network, demand = random_network(1)
    trips = thinned(demand, 0)

    def derivatives(given):
        def loss(capacity):
            return teq.assign(network.replace(capacity=capacity), given, **EXACT).skims.sum()

        batch = torch.stack([network.capacity, 2 * network.capacity])
        return torch.func.vmap(torch.func.grad(loss))(batch), torch.func.hessian(loss)(batch[0])

    expected = derivatives(trips)
    with listing():
        close(derivatives(coo_array(trips.numpy())), expected)


@pytest.mark.filterwarnings("ignore:Sparse CS. tensor support")
@pytest.mark.parametrize(
    "form",
    [
        torch.Tensor.to_sparse_csr,
        torch.Tensor.to_sparse_csc,
        lambda x: x.to_sparse(1),
        lambda x: (x / 4).to_sparse() + (3 * x / 4).to_sparse(),
        lambda x: csr_matrix(x.numpy().astype(np.int32)),
        lambda x: coo_array((np.tile(x[x > 0] / 2, 2), np.tile(x.nonzero().T, 2)), x.shape),
        lambda x: pd.DataFrame(x.numpy(), range(1, 6), range(1, 6)).iloc[::-1, ::-1],
    ],
)
def test_every_form_of_matrix(listing, form):
    network, demand = random_network(2)
    trips = thinned(demand, 1).round()
    with listing():
        result = teq.assign(network, form(trips), **EXACT)
    assert is_listed(result)
    assert_same(result, teq.assign(network, trips, **EXACT))


def test_no_trips_at_all(both):
    network, demand = random_network(2)
    assert_same(*both(lambda: teq.assign(network, (0 * demand).to_sparse())))


def test_a_batch_in_float32_with_an_invalid_sample(both):
    network, demand = random_network(3)
    batch = torch.stack([thinned(demand, seed) for seed in range(3)]).float()
    batch[1, 4, 2] = -1
    network = network.to(torch.float32)
    dense, listed = both(lambda: teq.assign(network, batch.to_sparse(), strict=False, **EXACT))
    assert listed.failures == dense.failures
    assert "from zone 5 to zone 3 is -1" in listed.failures[(1,)]
    for result, other in (listed, dense), (listed[2].to(torch.float64), dense[2].to(torch.float64)):
        close((result.demand, result.skims), (other.demand, other.skims), rtol=1e-5)
    close(listed.by_pair(), dense.by_pair())


def test_a_point_beyond_a_pole_keeps_the_skims_that_it_has(both):
    delay = teq.delays.Custom(lambda x: 1 + 0.2 * x / (1 - x))
    network = build([(1, 2, 1, 10), (1, 2, 2, 10)], zones=2, delay=delay)
    trips = torch.tensor([[0, 15.0], [0, 0]], dtype=torch.float64)
    dense, listed = both(lambda: teq.assign(network, trips, max_iterations=0, strict=False))
    close(listed.skims[0, 1], dense.skims[0, 1])
    assert listed.skims[1].isnan().all()


def test_trips_without_a_route_are_named_and_dropped(both, listing):
    network = build([(1, 2, 1, 10), (2, 3, 1, 10)], zones=3)
    trips = torch.tensor([[0, 0, 4], [0, 0, 0], [0, 5, 0.0]]).double().to_sparse()
    with listing(), pytest.raises(teq.InputError, match="5 trips have no route: zone 3 to zone 2"):
        teq.assign(network, trips)
    with pytest.warns(teq.InputWarning, match="dropped"):
        assert_same(*both(lambda: teq.assign(network, trips, unreachable="drop")))


@pytest.mark.parametrize(
    "options",
    [
        {"route_gamma": 0.5},
        {"method": "frank-wolfe", "gap": 1e-4},
        {"engine": "scatter", "gap": 1e-4},
    ],
)
def test_other_methods_take_every_pair(listing, options):
    network, demand = random_network(4)
    trips = thinned(demand, 2)
    with listing():
        result = teq.assign(network, trips.to_sparse(), **options)
    assert_same(result, teq.assign(network, trips, **options))


def test_a_model_beside_sparse_trips_or_on_their_result(listing):
    network, demand = random_network(4)
    trips = thinned(demand, 2)

    def results():
        base = teq.assign(network, trips, **EXACT)
        pivot = teq.demand.Elastic(base.demand, base.skims, 5.0)
        users = [teq.UserClass("fixed", trips.to_sparse()), teq.UserClass("elastic", pivot)]
        return teq.solve(network, users, start=base, **EXACT)

    with listing():
        mixed = results()
    close((mixed.flows, mixed.demand), (results().flows, results().demand), rtol=1e-5, atol=1e-5)


def test_starts_with_other_pairs_and_zones(both, listing):
    network, demand = random_network(5, nodes=20, zones=8)
    bases = both(lambda: teq.assign(network, thinned(demand, 0), **EXACT))
    order = [7, 2, 5, 0, 1, 4]
    ids = tuple(network.zone_ids[zone] for zone in order)
    fewer = network.replace(zone_nodes=network.zone_nodes[order], zone_ids=ids)
    cases = [(network, thinned(demand, 1)), (fewer, thinned(demand, 0)[order][:, order])]
    for base in bases:
        with listing():
            assert teq.assign(network, thinned(demand, 0), start=base).iterations == 0
        for case in cases:
            cold = teq.assign(*case, **EXACT)
            for warm in both(functools.partial(teq.assign, *case, start=base, **EXACT)):
                assert_same(warm, cold)


def test_analyses_agree(both):
    network, matrices = town()
    dense, listed = both(lambda: teq.assign(network, classes(matrices), **EXACT))
    busy = network.link_ids[int(dense.flows.argmax())]
    close(teq.select_link(listed, busy), teq.select_link(dense, busy))
    trips = teq.select_link(listed, [busy, 9], "van", sparse=True).trips
    close(trips.to_dense(), teq.select_link(dense, [busy, 9], "van").trips)
    close(teq.route_skims(listed, "truck"), teq.route_skims(dense, "truck"))
    close(listed.classes["van"].by_pair(), dense.classes["van"].by_pair())

    wider = network.replace(capacity=1.2 * network.capacity)
    schemes = both(lambda: teq.assign(wider, classes(matrices), **EXACT))
    tables = [teq.turn_flows, teq.sensitivity, lambda x: teq.pair_routes(x, 2, 14)]
    tables += [lambda x, scheme=scheme: teq.compare(x, scheme).origins for scheme in schemes]
    for table in tables:
        pd.testing.assert_frame_equal(table(listed), table(dense), rtol=1e-5, atol=1e-5)


def test_stored_results_agree(both, tmp_path):
    network, matrices = town()
    dense, listed = both(lambda: teq.assign(network, classes(matrices), **EXACT))
    dense.save(tmp_path / "dense")
    listed.save(tmp_path / "listed")
    for name in ("demand.csv", "demand_by_class.csv"):
        tables = (pd.read_csv(tmp_path / folder / name) for folder in ("dense", "listed"))
        pd.testing.assert_frame_equal(*tables)
    pickled = pickle.dumps(listed)
    assert b"torcheq.numerics" not in pickled
    assert b"torcheq.routing" not in pickled
    for again in teq.load_result(tmp_path / "listed"), pickle.loads(pickled), copy.deepcopy(listed):
        assert is_listed(again)
        assert_same(again, dense)
        close(teq.select_link(again, 9), teq.select_link(dense, 9))


@pytest.mark.parametrize("damage", [lambda x: x[::-1], lambda x: x + 25, lambda x: x[1:], np.sqrt])
def test_damaged_pairs_are_refused(listing, tmp_path, damage):
    with listing():
        teq.assign(*random_network(0)).save(tmp_path)
    arrays = dict(np.load(tmp_path / "result.npz"))
    np.savez(tmp_path / "result.npz", **arrays | {"pairs": damage(arrays["pairs"])})
    with pytest.raises(teq.InputError, match="do not fit its network"):
        teq.load_result(tmp_path)


def test_skims_that_were_mapped_are_not_completed_wrongly(listing):
    with listing():
        result = teq.assign(*random_network(0))
    with pytest.raises(teq.InputError, match=r"Read result\.skims first"):
        _ = tree_map(lambda x: x + 1, result).skims


@pytest.mark.usefixtures("never_dense")
def test_a_ring_needs_no_matrix_from_its_files_to_its_results(tmp_path, monkeypatch):
    def run(*arguments):
        return CliRunner().invoke(main, arguments)

    zones, here = 600, np.arange(600)
    monkeypatch.setenv("TORCHEQ_MAX_MB", "1")  # a matrix would take 2.9
    monkeypatch.chdir(tmp_path)
    links = pd.DataFrame({"from_node": here + 1, "to_node": (here + 1) % zones + 1})
    links.assign(capacity=20, free_flow_time=1).to_csv("links.csv", index=False)
    trips = pd.DataFrame({"origin": here + 1, "destination": (here + 2) % zones + 1, "trips": 10})
    trips.to_csv("trips.csv", index=False)
    files = ["links.csv", "trips.csv", "--through-zones"]
    assert "Pairs with trips: 600." in run("check", *files).output
    assert not run("assign", *files, "--select-link", "2", "--out", "base").exit_code
    assert not run("assign", *files, "--start", "base", "--out", "scheme").exit_code
    assert not run("compare", "base", "scheme").exit_code
    assert "size limit" in run("two-stage", *files, "--gamma", "1", "--out", "gravity").output

    assert pd.read_csv("base/select_link.csv")["origin"].tolist() == [1, 2]
    assert (tmp_path / "base" / "result.npz").stat().st_size < zones**2
    result = teq.load_result("base")
    close(result.by_pair().skims, torch.full((zones,), 2 * 1.15, dtype=torch.float64))
    with pytest.raises(teq.InputError, match="sparse=True"):
        teq.read_demand("trips.csv", result.network)
    read = teq.read_demand("trips.csv", result.network, sparse=True)
    close(teq.assign(result.network, read).flows, torch.full((zones,), 20.0, dtype=torch.float64))
