"""Tables of links that people make themselves."""

import numpy as np
import pytest

import torcheq as teq
from tests.io.samples import (
    DEMAND,
    LINKS,
    MATRIX,
    ROADS,
    TOTALS,
    TRIPS,
    closed_nodes,
    omx,
    refusal,
    roads,
    warned,
)

# Zones 1 and 2 hang off the road 3 - 4, and zone 1 offers a short cut along it.
CONNECTED = "from,to,capacity,time,two_way\n1,3,9,1,y\n1,4,9,1,y\n2,4,9,1,y\n3,4,9,5,y\n"


@pytest.fixture
def read(write):
    return lambda text, **options: teq.read_network(write("links.csv", text), **options)


@pytest.mark.parametrize(
    "header",
    [
        "A,B,CAPACITY,TIME",
        "From Node,To Node,Capacity (veh/h),Free-flow time [min]",
        "FromNodeNo,ToNodeNo,cap,t0",
        "u,v,capacity_vph,travel_time_min",
        "Origin,Destination,Capacity,Time",
    ],
)
def test_columns_go_by_many_names(read, header):
    assert roads(read(header + LINKS[LINKS.index("\n") :])) == ROADS


@pytest.mark.parametrize(
    "header",
    ["from,to,cap,time,alpha,beta", "from,to,cap,time,b,power", "a,b,cap,time,alpha,power"],
)
def test_the_columns_of_the_curve(read, header):
    network = read(header + "\n1,2,9,1,0.5,2\n")
    assert (network.alpha.item(), network.beta.item()) == (0.5, 2)


@pytest.mark.parametrize(
    "name", ["a", "alhpa", "Toll amount", "AMCAP", "HOV2", "NoTrucks", "Exclude", "InService"]
)
def test_a_doubtful_column_is_mapped_or_waived(read, name):
    text = f"from,to,cap,time,{name}\n1,2,9,1,0.5\n"
    assert f"the column '{name}' was not read" in refusal(read, text)
    assert read(text, ignore=[name]).alpha.item() == 0.15
    assert read(text, columns={"alpha": name}).alpha.item() == 0.5


@pytest.mark.parametrize(
    ("name", "capacity"),
    [
        ("link_capacity", 900),
        ("Capacity (all lanes)", 900),
        ("lane_capacity", 2700),
        ("Capacity per lane", 2700),
        ("Capacity (veh/h/ln)", 2700),
    ],
)
def test_lanes_multiply_only_the_capacity_of_a_lane(read, name, capacity):
    assert read(f"from,to,{name},lanes,time\n1,2,900,3,1\n").capacity.item() == capacity


@pytest.mark.parametrize("ends", ["from,to", "from_node_id,to_node_id"])
def test_a_capacity_beside_lanes_is_asked_about(read, ends):
    text = f"{ends},capacity,lanes,time\n1,2,900,3,1\n"
    assert 'capacity_per="link" or capacity_per="lane"' in refusal(read, text)
    assert [read(text, capacity_per=per).capacity for per in ("link", "lane")] == [900, 2700]


@pytest.mark.parametrize(
    ("column", "both", "one"),
    [("two_way", "Yes", ""), ("directed", "FALSE", "1"), ("oneway", "no", "yes")],
)
def test_a_two_way_row_gives_a_link_each_way(read, column, both, one):
    network = read(f"id,from,to,capacity,time,{column}\nA1,1,2,9,4,{both}\nA2,2,3,8,5,{one}\n")
    assert roads(network) == [(1, 2, 9, 4), (2, 3, 8, 5), (2, 1, 9, 4)]
    assert network.link_ids == ("A1", "A2", "A1:back")


def test_a_two_way_street_that_is_listed_each_way(read):
    text = "u,v,capacity,time,oneway\n1,2,9,4,False\n2,1,9,4,False\n"
    assert read(text).num_links == 2
    assert "lines 2-3 also or only run back" in refusal(read, text.replace("oneway", "directed"))


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("Length (km),Speed (km/h)", "2,40", {}),
        ("length_m,speed_kph", "2000,40", {}),
        ("length_ft,speed_mph", "10560,40", {}),
        ("length,speed", "2,40", {"length_unit": "miles", "speed_unit": "mph"}),
        ("Length (km),speed", "1800,10", {"length_unit": "m", "speed_unit": "m/s"}),
    ],
)
def test_times_are_minutes_from_lengths_and_speeds(read, header, cells, options):
    network = read(f"from,to,capacity,{header}\n1,2,9,{cells}\n", **options)
    assert network.free_flow_time.item() == pytest.approx(3)


def test_no_unit_is_guessed_and_one_error_asks_for_all(read):
    text = "from;to;capacity;length;freespeed;toll\n1;2;9;1000.0;13.889;2.5\n"
    message = refusal(read, text)
    assert all(option in message for option in ("length_unit=", "speed_unit=", "toll_factor="))
    network = read(text, length_unit="m", speed_unit="m/s", toll_factor=0)
    assert network.free_flow_time.item() == pytest.approx(1.2, rel=1e-4)


def test_a_blank_among_optional_numbers_is_filled_only_if_asked(read):
    text = "from,to,capacity,time,alpha\n1,2,9,1,0.5\n2,1,9,1,\n"
    assert "alpha is blank on line 3" in refusal(read, text)
    assert read(text, typical=True).alpha.tolist() == [0.5, 0.15]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (LINKS + "l,2,900,1\n", "node 'l' is no number"),
        (LINKS + "#2,1,900,1\n", "node '#2' is no number"),
    ],
)
def test_a_likely_slip_is_told(read, text, told):
    assert told in warned(read, text)[1]


def test_ids_stay_as_they_were_typed(read):
    network = read("id,from,to,capacity,time\n1.10,007,=1+1,9,1\n1.1,=1+1,NA,9,1\n<b>,NA,007,9,1\n")
    assert network.link_ids == ("1.10", "1.1", "<b>")
    assert network.node_ids == ("007", "=1+1", "NA")


def test_nodes_that_differ_in_case_alone_are_asked_about(read):
    text = "from,to,capacity,time\nMill,Quay,9,1\nquay,Mill,9,1\n"
    assert "'Quay', 'quay' differ only in letter case" in refusal(read, text)
    assert read(text, ignore="letter-case").num_nodes == 3


def test_a_cube_table_has_a_row_for_each_direction(write):
    raw = pytest.importorskip("pyogrio.raw")
    fields = {"A": [1, 2], "B": [2, 1], "DIR": [0, 0], "CAPACITY": [900, 800], "T0": [1.5, 2]}
    raw.write("links.dbf", None, list(map(np.array, fields.values())), list(fields))
    assert 'columns={"direction": None}' in refusal(teq.read_network, "links.dbf")
    network = teq.read_network("links.dbf", columns={"direction": None})
    assert roads(network) == [(1, 2, 900, 1.5), (2, 1, 800, 2)]


def test_a_visum_list_has_units_in_its_cells_and_closed_directions(write):
    rows = "1;1;2;C,H;5.000km;2;1000;50km/h\n1;2;1;;5.000km;0;0;0km/h\n2;2;1;B;9km;1;900;60km/h\n"
    text = f"$VISION\n$LINK:NO;FROMNODENO;TONODENO;TSYSSET;LENGTH;NUMLANES;CAPPRT;V0PRT\n{rows}"
    assert "'TSYSSET' holds 'B', 'C', 'H'" in refusal(teq.read_network, write("links.att", text))
    network, told = warned(teq.read_network, "links.att", uses={"C": "car", "B": "bus"})
    assert roads(network) == [(1, 2, 1000, 6), (2, 1, 900, 9)]
    assert teq.skim(network, network.free_flow_time)[0, 1] == 6
    assert "line 4 have no transport system" in told and "bus are not for cars" in told


def test_zones_are_stated_or_come_from_the_trips(read, write):
    trips = write("trips.csv", "o,d,trips\n3,1,5\n")
    assert read(LINKS).zone_ids == (1, 2, 3)
    assert read(LINKS, zones=2).zone_ids == (1, 2)
    assert read(LINKS, zones=[3, "1"]).zone_ids == (3, 1)
    assert read(LINKS, zones=trips).zone_ids == read(LINKS, zones_from=trips).zone_ids == (1, 3)


def test_zones_that_look_like_centroids_are_asked_about(read):
    text = CONNECTED + "5,3,9,1,y\n"
    assert "through_zones=False or through_zones=True" in refusal(read, text, zones=[1, 2, 5])
    assert closed_nodes(read(text, zones=[1, 2, 5], through_zones=False)) == [1, 2, 5]
    assert closed_nodes(read(text, zones=[1, 2, 5], through_zones=True)) == []


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("here,there,capacity,time\n1,2,3,4", {}, "no column from_node or to_node. Its columns"),
        ("from,to,time\n1,2,3", {}, "no column capacity"),
        ("from,to,capacity,length\n1,2,3,4", {}, "no column free_flow_time, nor both length"),
        ("from,to,capacity,time\n1,,3,4", {}, "line 2: to is blank"),
        ("id,from,to,cap,time\n7,1,2,3,4\n7.0,2,3,3,4", {}, "line 3: id 7 is also on line 2"),
        ("from,to,cap,time,two_way\n1,2,3,4,maybe", {}, "line 2: two_way is 'maybe'"),
        ("from,to,cap,time,two_way,directed\n1,2,3,4,1,1", {}, "contradict each other"),
        ("from,to,cap,length_m,speed_kph\n1,2,3,4,0", {}, "line 2: speed_kph is 0"),
        ("from,to,cap,length (rods),speed\n1,2,3,4,5", {}, "(rods)', whose unit is not known"),
        ("from,to,capacity,time,alpha,beta\n1,2,9,1,4,0.15", {}, "alpha and beta look swapped"),
        ("from,to,lane_capacity,time\n1,2,9,1", {}, "has no column lanes"),
        (LINKS, {"zones": [1, 9]}, "zone 9 is not a node"),
        (LINKS, {"zones": [1, 1]}, "zones names 1 twice"),
        (LINKS, {"zones": 4}, "zones is 4, but there are 3 nodes"),
        (LINKS, {"distance_factor": 2}, "no column length"),
        (LINKS, {"toll_factor": float("nan")}, "toll_factor must be a finite number"),
        (LINKS, {"through_zones": "no"}, "through_zones must be True or False"),
        (LINKS, {"decimal": ";"}, "decimal must be"),
    ],
)
def test_unusable_links_say_why(read, text, options, cause):
    assert cause in refusal(read, text, **options)


@pytest.mark.parametrize("content", [TRIPS, MATRIX, TOTALS, omx({"am": DEMAND})], ids=range(4))
def test_trips_in_place_of_links_are_recognised(read, content):
    assert "holds trips, not a network. Check the order" in refusal(read, content)


def test_what_is_not_a_file_is_named(write):
    assert "roads.csv: no such file" in refusal(teq.read_network, "roads.csv")
    assert "not a GMNS one" in refusal(teq.read_network, ".")
    assert "Expected the path of a file, not list" in refusal(teq.read_network, [])
