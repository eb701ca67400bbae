import sys

import pytest
import torch

import torcheq as teq
from tests.io.samples import closed_nodes, refusal, roads, warned
from tests.support import public, shared

NODES = "node_id,zone_id,x_coord,y_coord\n1,1,0,0\n2,2,1,0\n3,,2,0\n"
LINK = "link_id,from_node_id,to_node_id,length,lanes,capacity,free_speed"
CONFIG = "dataset_name,long_length,speed\nTown,km,kph\n"

# Zones 1 and 2 hang off the road 3 - 4, and zone 1 offers a short cut along it.
CONNECTED = f"{LINK},directed\n" + "".join(
    f"{n},{ends},1,1,900,60,0\n" for n, ends in enumerate(["1,3", "1,4", "2,4", "3,4"])
)


@pytest.fixture
def read(write):
    def read(link, node=NODES, config=CONFIG, options=None, **more):
        for name, text in {"link": link, "node": node, "config": config, **more}.items():
            if text is not None:
                write(f"town/{name}.csv", text)
        return teq.read_network("town", **options or {})

    return read


def one_link(columns="", cells=""):
    return f"{LINK}{columns}\n7,1,2,3,2,900,60{cells}\n"


@pytest.mark.parametrize(
    ("columns", "cells", "links"),
    [
        ("", "", [(1, 2, 1800, 3)]),
        (",directed,dir_flag", ",,-1", [(1, 2, 1800, 3)]),
        (",directed,dir_flag", ",true,0", [(1, 2, 1800, 3)]),
        (",directed", ",false", [(1, 2, 1800, 3), (2, 1, 1800, 3)]),
        (",VDF_cap1", ",2500", [(1, 2, 2500, 3)]),
        (",VDF_cap1,VDF_fftt1", ",,", [(1, 2, 1800, 3)]),
    ],
)
def test_direction_capacity_and_time(read, columns, cells, links):
    assert roads(read(one_link(columns, cells))) == links


@pytest.mark.parametrize("form", ["VDF_{}1", "VDF_{}", "vdf_{}1", "vdf_{}"])
def test_delay_columns(read, form):
    columns = "".join("," + form.format(name) for name in ("fftt", "alpha", "beta"))
    network = read(one_link(columns, ",5,0.5,2"))
    assert [network.free_flow_time, network.alpha, network.beta] == [5, 0.5, 2]


def test_the_table_of_links_stands_for_its_folder(read):
    assert roads(read(one_link())) == roads(teq.read_network("town/link.csv"))
    assert teq.read_network("town/link.csv").zone_ids == (1, 2)


def test_wrong_units_are_refused_and_can_be_stated(read):
    link, config = one_link().replace(",3,", ",5280,"), "long_length,speed\nmile,mph\n"
    told = refusal(read, link, config=config)
    assert 'implausible 5,280 minutes. With length_unit="ft" it takes 1.' in told
    network = read(link, config=config, options={"length_unit": "ft"})
    assert network.free_flow_time.item() == pytest.approx(1)


def test_without_a_config_the_units_must_be_stated(read):
    link = one_link().replace(",3,", ",3000,")
    message = refusal(read, link, config=None)
    assert "length_unit=" in message and "speed_unit=" in message
    network = read(link, config=None, options={"length_unit": "m", "speed_unit": "km/h"})
    assert network.free_flow_time.item() == pytest.approx(3)


def test_ids_may_be_text_and_zone_0_is_none(read):
    nodes = "\ufeffnode_id,zone_id\nmill,North\nquay,0\ninn,South\npub,\n"
    network = read(f"{LINK}\nA 1,mill,quay,1,1,9,60\nA 2,quay,inn,1,1,9,60\n", nodes)
    assert (network.zone_ids, network.link_ids) == (("North", "South"), ("A 1", "A 2"))
    assert network.zone_nodes.tolist() == [0, 2]


def test_trips_may_start_at_any_node_of_a_zone_but_not_pass_between_them(read):
    nodes = "node_id,zone_id\n1,10\n2,20\n3,20\n4,30\n"
    link = f"{LINK}\n1,1,2,1,1,9,60\n2,2,3,7,1,9,60\n3,3,4,2,1,9,60\n"
    network, told = warned(read, link, nodes)
    assert "zone 20 has several nodes" in told
    skims = teq.skim(network, network.free_flow_time)
    assert [skims[0, 1], skims[1, 2], skims[0, 2]] == [1, 2, 10]


def test_a_centroid_stands_for_the_zone_that_other_nodes_lie_in(read):
    nodes = "node_id,zone_id,node_type\n1,10,centroid\n2,20,Centroid\n3,10,non-centroid\n4,20,\n"
    network = read(CONNECTED, nodes)
    assert (network.zone_ids, network.num_links, closed_nodes(network)) == ((10, 20), 8, [1, 2])
    assert closed_nodes(read(CONNECTED, nodes, options={"through_zones": True})) == []


def test_a_flag_marks_centroids_too(read):
    network = read(CONNECTED, "node_id,is_centroid\n1,1\n2,1\n3,0\n4,0\n")
    assert (network.zone_ids, closed_nodes(network)) == ((1, 2), [1, 2])


def test_unmarked_zones_are_closed_only_if_they_look_like_centroids(read):
    assert closed_nodes(read(CONNECTED, "node_id,zone_id\n1,1\n2,2\n3,\n4,\n")) == [1, 2]
    assert closed_nodes(read(CONNECTED, "node_id,zone_id\n1,1\n2,2\n3,3\n4,4\n")) == []


def test_allowed_uses_and_their_groups(read):
    link = f'{LINK},allowed_uses\n1,1,2,1,1,9,60,"auto, bus"\n2,2,3,1,1,9,60,\n3,3,1,1,1,9,60,all\n'
    assert read(link).allowed_uses == ({"auto", "bus"}, None, None)
    network = read(link, use_group='use_group,uses\nauto,"car,truck"\ncar,"sov,hov"\n')
    assert network.allowed_uses[0] == {"auto", "bus", "car", "truck", "sov", "hov"}


@pytest.mark.parametrize("uses", ["walk;bike", "Bus"])
def test_links_that_are_not_for_cars_are_told(read, uses):
    assert "not for cars" in warned(read, one_link(",allowed_uses", f",{uses}"))[1]


def test_footpaths_without_a_capacity_are_left_out(read):
    network, told = warned(read, one_link(",allowed_uses", ",") + "8,2,3,1,,,,walk\n")
    assert network.link_ids == (7,)
    assert "the links on line 3 are not for motor traffic and have no capacity" in told


def test_times_from_speeds_take_the_unit_of_the_others(read):
    link = one_link(",time", ",60") + "8,2,3,1,1,900,30,\n"
    assert "Give the unit of the others with time_unit=" in refusal(read, link)
    assert read(link, options={"time_unit": "s"}).free_flow_time.tolist() == [60, 120]
    assert read(link.replace("time", "VDF_fftt (s)")).free_flow_time.tolist() == [60, 120]


def test_a_table_of_turns_is_not_passed_over_in_silence(read):
    message = refusal(read, one_link(), movement="mvmt_id,node_id\n1,2\n")
    assert "movement.csv: has no column from_link" in message and "turns=False" in message


def test_the_demand_in_the_folder_may_name_nodes(read):
    nodes = "node_id,zone_id\n1,10\n2,20\n3,10\n4,20\n"
    message = refusal(read, CONNECTED, nodes, demand="orig_taz,dest_taz,total\n1,2,5\n")
    assert 'give zones="town/demand.csv"' in message
    network = read(CONNECTED, nodes, options={"zones": "town/demand.csv"})
    assert teq.read_demand("town", network).tolist() == [[0, 5], [0, 0]]


def test_faults_in_all_the_files_come_together(read):
    link = one_link() + "8,2,9,1,1,-5,60\n"
    message = refusal(read, link, NODES + "2,,0,0\n", config="long_length,speed\n")
    for cause in [
        "node.csv, line 5: node_id 2 is also on line 3",
        "config.csv: has a header but no rows",
        "link.csv, line 3: to_node_id 9 is not in the table of nodes",
        "has capacity -5",
    ]:
        assert cause in message


@pytest.mark.parametrize(
    ("folder", "name"), [("sioux_falls", "SiouxFalls"), ("anaheim", "Anaheim")]
)
def test_a_public_folder_gives_the_equilibrium_of_its_tntp_twin(folder, name):
    path = shared(f"data/gmns/{folder}")
    network, _ = warned(teq.read_network, path)
    ours, twin = (
        teq.assign(*study, gap=1e-12)
        for study in [(network, teq.read_demand(path, network)), public(name)]
    )
    assert [link[:2] for link in roads(network)] == [link[:2] for link in roads(twin.network)]
    assert closed_nodes(network) == closed_nodes(twin.network)
    assert float(ours.objective) == pytest.approx(float(twin.objective), rel=1e-9)
    assert torch.allclose(ours.flows, twin.flows, rtol=0, atol=0.01)


def test_lima_solves_once_the_advice_is_taken():
    path = shared("data/gmns/lima")
    message = refusal(teq.read_network, path)
    assert 'length_unit="ft"' in message and f'zones="{path / "demand.csv"}"' in message
    network, _ = warned(teq.read_network, path, length_unit="ft", zones=path / "demand.csv")
    demand = teq.read_demand(path, network)
    assert demand.sum() == 32_041
    assert 3 < teq.assign(network, demand).total_time / demand.sum() < 15  # minutes a trip


def test_lima_has_its_shapes_without_the_gis_extra(write, monkeypatch):
    for module in "pyogrio", "pyproj", "shapely":
        monkeypatch.setitem(sys.modules, module, None)
    for path in *shared("data/gmns/lima").iterdir(), shared("data/gmns/lima-extras/geometry.csv"):
        write(f"lima/{path.name}", path.read_bytes())
    network, _ = warned(teq.read_network, "lima", length_unit="ft", zones="lima/demand.csv")
    features = network._features
    assert (features.crs, features.length_unit) == ("EPSG:3735", "ft")
    ends = features.points[[features.first_point[:-1], features.first_point[1:] - 1], :]
    assert (ends == network.coordinates[torch.stack([network.tail, network.head])].numpy()).all()
