import csv
import dataclasses
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torcheq as teq
from tests.support import braess, build, nine_nodes, random_network, trips

NODES = ("=1+1", "<b>", "$x$", "a b")
LINKS = ("@one", 2, "007", (1, 2, 0), "-x")


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def strict_json(path):
    return json.loads(path.read_bytes(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def awkward():
    """Two classes on a network with troublesome labels, and a node without coordinates."""
    network, demand = braess()
    network = network.replace(
        node_ids=NODES,
        zone_ids=NODES[:2],
        link_ids=LINKS,
        link_type=("a", "a", 2, 2, "a"),
        allowed_uses=(None, None, None, frozenset({"=van"}), None),
        coordinates=torch.tensor([[0, 0], [2, 0], [1, 1], [torch.nan, 0]], dtype=torch.float64),
        delay=teq.delays.ByType({2: teq.delays.Akcelik(15.0)}),
        demand_multiplier=2.0,
    )
    classes = [teq.UserClass("=van", demand / 2), teq.UserClass("a/b", demand / 4, pce=2)]
    return teq.assign(network, classes, gap=1e-12)


def test_the_files_of_the_interface_hold_the_exact_numbers(tmp_path):
    network, demand = nine_nodes()
    result = teq.assign(network, demand)
    result.save(tmp_path)
    links, pairs = rows(tmp_path / "links.csv"), rows(tmp_path / "demand.csv")
    assert ",".join(links[0]) == (
        "link_id,from_node,to_node,flow,time,cost,volume_capacity,"
        "vehicles,speed,vehicle_distance,vehicle_time"
    )
    assert [float(link["flow"]) for link in links] == result.flows.tolist()
    assert [float(link["volume_capacity"]) for link in links] == (
        result.flows / network.capacity
    ).tolist()
    assert [list(pair.values())[:3] for pair in pairs[::3]] == [
        ["1", "3", "10.0"],
        ["2", "4", "40.0"],
    ]
    assert [float(pair["cost"]) for pair in pairs] == result.skims[demand > 0].tolist()
    assert len(rows(tmp_path / "history.csv")) == result.iterations + 1
    summary = strict_json(tmp_path / "summary.json")
    for name in ("converged", "gap", "objective", "total_time", "iterations", "seconds", "method"):
        assert summary[name] == getattr(result, name)
    assert (summary["settings"]["gap"], summary["version"]) == (1e-8, teq.__version__)


def test_labels_stay_text_in_every_format(tmp_path, awkward):
    awkward.save(tmp_path, formats=["geojson", "tntp"], skims=True)
    links = rows(tmp_path / "links.csv")
    assert [link["link_id"] for link in links] == ["'@one", "2", "007", "(1, 2, 0)", "'-x"]
    assert links[3]["cost_a/b"] == "inf"
    assert [row["class"] for row in rows(tmp_path / "demand_by_class.csv")] == ["'=van", "a/b"]
    for path in [*tmp_path.glob("*.csv"), tmp_path / "flows.tntp"]:
        with path.open(newline="") as file:
            cells = csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t")
            assert not [cell for row in cells for cell in row if cell.startswith(("=", "@", "+"))]
    lines = [line.split() for line in (tmp_path / "flows.tntp").read_text().splitlines()]
    assert lines[2][:2] == ["%3D1+1", "a%20b"]
    assert [float(line[2]) for line in lines[1:]] == awkward.flows.tolist()
    features = strict_json(tmp_path / "links.geojson")["features"]
    assert features[0]["geometry"] == {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}
    assert features[0]["properties"]["from_node"] == "=1+1"
    assert (features[3]["geometry"], features[3]["properties"]["cost_a/b"]) == (None, None)


def test_turn_flows_and_the_time_spent_turning_are_written(tmp_path):
    network, demand = (
        build([(1, 3, 1, 9, 0, 1), (3, 2, 1, 9, 0, 1)], zones=2),
        trips(2, {(1, 2): 5}),
    )
    network = network.replace(turn_links=torch.tensor([[0, 1]]), turn_penalty=3.0)
    classes = [teq.UserClass("car", demand), teq.UserClass("truck", demand / 5, pce=2)]
    teq.assign(network, classes).save(tmp_path)
    (turn,) = pd.read_csv(tmp_path / "turn_flows.csv").to_dict("records")
    expected = {"from_link": 1, "to_link": 2, "flow": 7, "flow_car": 5, "flow_truck": 1}
    assert turn == pytest.approx(expected)
    summary = strict_json(tmp_path / "summary.json")
    times = summary["total_time"], summary["classes"]["truck"]["total_time"]
    assert times == pytest.approx((7 * 5, 5))


def test_trips_by_other_modes_are_written(tmp_path):
    h5py = pytest.importorskip("h5py")
    network, demand = build([(1, 2, 5, 9, 0, 1)], zones=2), trips(2, {(1, 2): 30})
    model = teq.demand.Modes(demand, {"bus": 5 + 0 * demand, "rail": 5 + 0 * demand}, 2.0)
    classes = [teq.UserClass("work", model), teq.UserClass("truck", demand, pce=2)]
    teq.solve(network, classes).save(tmp_path, formats="omx")
    table = pd.read_csv(tmp_path / "demand_by_mode.csv").round(9)
    assert table.to_numpy().tolist() == [["bus", 1, 2, 10, 10], ["rail", 1, 2, 10, 10]]
    assert strict_json(tmp_path / "summary.json")["modes"] == pytest.approx({"bus": 10, "rail": 10})
    with h5py.File(tmp_path / "demand.omx") as file:
        assert file["data/trips_work_by_rail"][0, 1] == pytest.approx(10)


def test_the_cost_of_a_pair_is_the_mean_over_its_classes(tmp_path, awkward):
    awkward.save(tmp_path)
    car, other = (float(part.skims[0, 1]) for part in awkward.classes.values())
    (pair,) = rows(tmp_path / "demand.csv")
    assert float(pair["cost"]) == pytest.approx((2 * car + other) / 3)


@pytest.mark.filterwarnings("ignore:object name is not a valid")
def test_openmatrix_opens_our_matrices(tmp_path, awkward):
    omx = pytest.importorskip("openmatrix")
    network, demand = nine_nodes()
    result = teq.assign(network.replace(zone_ids=(30, 10, 20, 40)), demand)
    result.save(tmp_path, formats="omx", skims=True)
    with omx.open_file(str(tmp_path / "demand.omx")) as file:
        assert (file.list_matrices(), tuple(file.shape())) == (["trips"], (4, 4))
        assert file.version() == b"0.2"
        assert file.mapping("zone") == {30: 0, 10: 1, 20: 2, 40: 3}
        assert np.array_equal(file["trips"][:], demand)
    with omx.open_file(str(tmp_path / "skims.omx")) as file:
        assert file.list_matrices() == ["cost", "distance", "time", "toll"]
        assert np.array_equal(file["cost"][:], result.skims)
    awkward.save(tmp_path, formats="omx")
    with omx.open_file(str(tmp_path / "demand.omx")) as file:
        assert file.list_matrices() == ["trips", "trips_=van", "trips_a%2Fb"]
        assert file.mapping("zone") == {b"=1+1": 0, b"<b>": 1}


def test_our_readers_take_our_files(tmp_path, awkward):
    pytest.importorskip("h5py")
    awkward.save(tmp_path, formats="omx")
    network = awkward.network.replace(demand_multiplier=1.0)
    for name, options in (("demand.csv", {}), ("demand.omx", {"matrix": "trips"})):
        demand = teq.read_demand(tmp_path / name, network, **options)
        assert torch.equal(demand, awkward.demand)


def assert_same(loaded, saved):
    for field in dataclasses.fields(saved):
        if field.name == "_solver_flows":  # the file has the unique split in its place
            continue
        ours, theirs = getattr(loaded, field.name), getattr(saved, field.name)
        if isinstance(theirs, torch.Tensor):
            torch.testing.assert_close(ours, theirs, rtol=0, atol=0, equal_nan=True)
        elif isinstance(theirs, pd.DataFrame):
            pd.testing.assert_frame_equal(ours, theirs)
        elif field.name == "network":
            assert_same(ours, theirs)
        elif field.name == "classes":
            assert [*ours] == [*theirs]
            for name in theirs:
                assert_same(ours[name], theirs[name])
        elif not field.name.startswith("_"):
            assert repr(ours) == repr(theirs), field.name


def test_a_result_loads_again_whole(tmp_path, awkward):
    network, demand = random_network(0)
    single = teq.two_stage(network.to(torch.float32), *[demand.float().sum(1)] * 2, gamma=5.0)
    short = teq.assign(network, 3 * demand, max_iterations=0, strict=False)
    for result in (awkward, single, short):
        result.save(tmp_path)
        assert_same(teq.load_result(tmp_path), result)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("route_gamma", [0.0, 0.3])
def test_a_sample_with_gradients_is_saved_analysed_and_drawn(tmp_path, route_gamma):
    pytest.importorskip("matplotlib")
    network, demand = teq.datasets.city(3)
    scale = torch.tensor([[1.0], [2.0]], dtype=torch.float64, requires_grad=True)
    network = network.replace(capacity=scale * network.capacity, toll_factor=scale[:, 0])
    trucks = teq.UserClass("truck", demand, pce=scale[:, 0])
    sample = teq.assign(network, [trucks], route_gamma=route_gamma)[1]
    figures = {
        "map.png": teq.plot.flow_map(sample, teq.select_link(sample, 1).flows),
        "change.png": teq.plot.difference_map(sample, sample),
        "gap.png": teq.plot.convergence(sample),
        "costs.png": teq.plot.trip_costs(sample, sample.demand),
        "counts.png": teq.plot.counts(sample, sample.flows),
    }
    sample.save(tmp_path, formats=["geojson", "tntp"], skims=True, columns={"x": sample.flows})
    loaded = teq.load_result(tmp_path)
    assert all(figure.axes for figure in figures.values())
    assert torch.equal(loaded.flows, sample.flows)
    assert (loaded.network.toll_factor, loaded.classes["truck"].pce) == (2, 2)
    assert torch.autograd.grad(sample.total_time, scale)[0].ne(0).tolist() == [[False], [True]]


def test_a_loaded_result_is_a_warm_start(tmp_path):
    network, demand = random_network(1)
    result = teq.assign(network, 3 * demand, gap=1e-12)
    result.save(tmp_path)
    again = teq.assign(network, 3 * demand, gap=1e-11, start=teq.load_result(tmp_path))
    assert result.iterations > 1
    assert again.iterations == 0
    result.save(tmp_path, routes=False)
    again = teq.assign(network, 3 * demand, gap=1e-12, start=teq.load_result(tmp_path))
    torch.testing.assert_close(again.flows, result.flows, rtol=1e-4, atol=1e-4)


def test_a_result_saved_in_format_1_still_loads_and_starts_a_solve():
    """The sample is Braess's network, with 4 cars and a truck that counts as 2 more.

    Never write it again: a new format gets a new sample beside it.
    """
    saved = teq.load_result(Path(__file__).with_name("result_format_1.npz"))
    assert (saved.network.node_ids, saved.network.link_ids) == (NODES, LINKS)
    assert saved.network.delay.delays == {2: teq.delays.BPR()}
    assert saved.flows.tolist() == pytest.approx([4, 2, 2, 2, 4])
    assert float(saved.skims[0, 1]) == pytest.approx(92)
    assert float(teq.select_link(saved, LINKS[3], "car").trips[0, 1]) == pytest.approx(2)
    classes = [teq.UserClass(name, c.demand, pce=c.pce) for name, c in saved.classes.items()]
    assert teq.assign(saved.network, classes, start=saved).iterations == 0


def test_a_custom_delay_is_not_saved_and_says_so(tmp_path):
    network, demand = nine_nodes()
    result = teq.assign(network.replace(delay=teq.delays.Custom(lambda x: 1 + x**2)), demand)
    result.save(tmp_path)
    loaded = teq.load_result(tmp_path)
    assert torch.equal(teq.route_skims(loaded).time, teq.route_skims(result).time)
    with pytest.raises(teq.InputError, match="custom delay function is code"):
        teq.assign(loaded.network, demand)


def test_a_damaged_archive_loads_whole_or_is_refused(tmp_path, awkward):
    awkward.save(tmp_path)
    whole, rng = (tmp_path / "result.npz").read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(whole), size=40):
        for damaged in (whole[:place], whole[:place] + rng.bytes(3) + whole[place + 3 :]):
            (tmp_path / "result.npz").write_bytes(damaged)
            try:
                assert_same(teq.load_result(tmp_path), awkward)
            except teq.InputError as error:
                assert "result.npz cannot be loaded" in str(error)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header": np.frombuffer(b'{"format": 4}', np.uint8)}, "has format 4.*Upgrade"),
        ({"header": np.array([{"pickled": 1}])}, "damaged"),
        ({"result/flows": np.zeros(2)}, "do not fit"),
    ],
)
def test_a_foreign_archive_is_refused(tmp_path, awkward, change, message):
    awkward.save(tmp_path)
    with np.load(tmp_path / "result.npz") as archive:
        arrays = dict(archive)
    np.savez(tmp_path / "result.npz", **arrays | change)
    with pytest.raises(teq.InputError, match=message):
        teq.load_result(tmp_path)


def test_an_archive_that_would_swell_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "result.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.npy", bytes(10**6))
    with pytest.raises(teq.InputError, match="compressed"):
        teq.load_result(tmp_path)


def test_what_cannot_be_written_is_refused_before_anything_is(tmp_path):
    result = teq.assign(*braess())
    batch = teq.assign(result.network, torch.stack([result.demand, -result.demand]), strict=False)
    shard = dataclasses.replace(result, demand=result.demand[:1])
    for save, message in [
        (lambda to: result.save(to, formats=["geojson"]), "needs node coordinates"),
        (lambda to: result.save(to, formats=["shp"]), "one of 'omx'"),
        (lambda to: result.save(to, columns={"x": [1]}), "one value per link"),
        (lambda to: result.save(to, files={"x.csv": 1}), "must be given as"),
        (batch.save, "is a batch"),
        (batch[1].save, "was not solved"),
        (shard.save, "is sharded"),
        (teq.load_result, "holds no saved result"),
    ]:
        with pytest.raises(teq.InputError, match=message):
            save(tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_written_flows_and_trips_read_back_as_they_were(tmp_path):
    ends = {"from_node": ["Mill St", "=a:50%"], "to_node": ["=a:50%", "Mill St"]}
    links = pd.DataFrame(ends).assign(free_flow_time=1, capacity=9)
    network = teq.Network.from_frame(links, ends["from_node"]).replace(demand_multiplier=2.0)
    teq.assign(network, [[0, 5], [7, 0]]).save(tmp_path, formats=["tntp"])
    assert teq.read_flows(tmp_path / "flows.tntp", network).tolist() == [5, 7]
    assert teq.read_demand(tmp_path / "demand.csv", network).tolist() == [[0, 5], [7, 0]]
