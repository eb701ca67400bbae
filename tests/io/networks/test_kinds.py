"""Networks as other tools write them: what would change the answer is used, or told."""

import numpy as np
import pandas as pd
import pytest

import torcheq as teq
from tests.io.samples import refusal, roads, warned

LINK = "link_id,from_node_id,to_node_id,length,free_speed,lanes,capacity"
NODES = "node_id,zone_id,x_coord,y_coord\n1,1,0,0\n2,2,1,0\n3,,1,1\n"
GROUPS = 'use_group,uses\nauto,"car, truck, bus"\nall,"auto, walk, bike"\ncar,"sov, hov2, hov3+"\n'


@pytest.fixture
def gmns(write):
    """Gives the network of a folder with these files, and its warnings."""

    def gmns(link, options=None, **files):
        files = {"link": link, "node": NODES, "config": "long_length,speed\nkm,kph\n", **files}
        for name, text in files.items():
            write(f"town/{name}.csv", text)
        return warned(teq.read_network, "town", **options or {})

    return gmns


@pytest.fixture
def table(write):
    return lambda text, **options: warned(teq.read_network, write("links.csv", text), **options)


def short_cut(uses, lanes=1):
    """A quick link from zone 1 to zone 2, and a detour for cars."""
    return (
        f'{LINK},allowed_uses\n1,1,2,1,60,{lanes},2000,"{uses}"\n'
        "2,1,3,2,30,1,900,auto\n3,3,2,2,30,1,900,auto\n"
    )


def solved(network, there=1000.0, back=0.0, name=None):
    trips = [[0, there], [back, 0]]
    return teq.assign(network, trips if name is None else [teq.UserClass(name, trips)])


@pytest.mark.parametrize(("cell", "links"), [("3", 3), ("3; 2", 7)])
def test_a_table_of_zones_puts_them_at_nodes(gmns, cell, links):
    link = f"{LINK}\n1,1,2,10,60,1,1000\n2,2,3,10,60,1,1000\n3,3,4,5,60,1,1000\n"
    zone = f"zone_id,bin_index,activity_nodes\n1,0,{cell}\n2,0,4\n"
    network, _ = gmns(link, node="node_id,zone_id\n1,\n2,\n3,\n4,\n", zone=zone)
    assert (network.zone_ids, network.num_links) == ((1, 2), links)
    assert solved(network).flows[:3].tolist() == [0, 0, 1000]


def test_a_table_of_zones_that_is_not_followed_is_told(gmns):
    link, bare = short_cut(""), "node_id,x_coord\n1,0\n2,0\n3,0\n"
    assert "differ at node 3" in gmns(link, zone="zone_id,activity_nodes\n1,1\n2,3\n")[1]
    assert "has no activity_nodes" in gmns(link, node=bare, zone="zone_id,name\n1,Mill\n")[1]
    zone = "zone_id,activity_nodes\n1,1\n2,9\n"
    assert "zone.csv, line 3: node 9 is not in" in refusal(gmns, link, node=bare, zone=zone)


def test_hourly_capacities_are_scaled_to_the_period(gmns):
    link = f"{LINK},vdf_plf\n1,1,2,10,60,1,1000,0.75\n"
    assert "No settings.csv gives the period" in gmns(link)[1]
    hours = "demand_period_starting_hours,demand_period_ending_hours\n6,10\n"
    network, told = gmns(link, settings=hours)
    assert solved(network, 3000).times.item() == pytest.approx(11.5)
    assert "4 hours of the period in settings.csv and the peak load factor vdf_plf" in told
    network, told = gmns(f"{LINK},VDF_cap1\n1,1,2,10,60,1,1000,3500\n")
    assert network.capacity.item() == 3500
    assert "'VDF_cap1' was read as the capacity for the whole period" in told


@pytest.mark.parametrize(
    ("path", "road"), [("wb", "cwb"), ("walk;bike", "car;bike"), ("t", "ct"), ("x", "cx")]
)
def test_cars_keep_to_the_links_of_their_mode(table, path, road):
    network, told = table(
        f"a_node,b_node,modes,time,capacity\n1,2,{path},5,1000\n1,2,{road},20,1000\n"
        f"2,1,{road},20,1000\n"
    )
    assert "not for cars" in told
    for name in None, "car", "commuters":
        assert solved(network, back=400, name=name).flows.tolist() == [0, 1000, 400]


@pytest.mark.parametrize("uses", ["railway", "hov2, hov3+", "Bus"])
def test_trips_without_a_class_keep_off_the_links_of_others(gmns, uses):
    network, told = gmns(short_cut(uses), use_group=GROUPS)
    assert solved(network).flows.tolist() == [0, 1000, 1000]
    assert "trips without a class keep off them" in told
    assert solved(network, name=uses.split(",")[0]).flows.tolist() == [1000, 0, 0]


def test_modes_without_any_for_cars_are_not_used(table):
    network, told = table("a,b,modes,time,capacity\n1,2,ab,5,1000\n")
    assert network.allowed_uses is None
    assert "no link has the mode c or car" in told


def test_a_use_of_unknown_meaning_is_told(gmns):
    network, told = gmns(short_cut("residents"))
    assert solved(network).flows.tolist() == [1000, 0, 0]
    assert "for residents (1 in all) may or may not be for cars" in told


@pytest.mark.parametrize(("uses", "flow"), [("sov, hov2, hov3+", 1000), ("sov, hov2", 0)])
def test_a_link_for_every_member_of_a_group_is_for_the_group(gmns, uses, flow):
    network, _ = gmns(short_cut(uses), use_group=GROUPS)
    assert solved(network, name="car").flows[0] == flow


def test_a_class_is_known_in_the_singular_too(table):
    network, _ = table("a,b,modes,time,capacity\n1,2,car,5,1000\n1,2,car;trucks,20,1000\n")
    assert solved(network, name="truck").flows.tolist() == [0, 1000]


def test_nan_is_a_blank_in_gmns(gmns):
    link = short_cut("NaN").replace("allowed_uses", "allowed_uses,toll").replace('"\n', '",NaN\n')
    network, told = gmns(link.replace("auto", "auto,"), node=NODES.replace("3,,", "3,NaN,"))
    assert (network.zone_ids, network.allowed_uses[0], told) == ((1, 2), None, "")


def test_a_capacity_too_high_for_a_lane_may_be_the_links(gmns):
    link = f"{LINK}\n1,1,2,2,60,3,5700\n"
    network, told = gmns(link)
    assert network.capacity.item() == 17_100
    assert "5,700 for each of 3 lanes" in told and 'capacity_per="link"' in told
    for per, capacity in ("link", 5700), ("lane", 17_100):
        network, told = gmns(link, {"capacity_per": per})
        assert (network.capacity.item(), told) == (capacity, "")


@pytest.mark.parametrize(
    "header",
    [
        "link_id,a_node,b_node,direction,travel_time_ab,travel_time_ba,capacity_ab,capacity_ba",
        "ID,From,To,Dir,AB_Time,BA_Time,ABCapacity,BACapacity",
    ],
)
def test_a_row_with_both_directions(table, header):
    rows = "\n1,1,2,0,10,12,1000,800\n2,1,2,1,20,,1000,\n3,1,2,-1,,30,,700\n"
    network, told = table(header + rows)
    assert (network.link_ids, told) == ((1, 2, 3, "1:back"), "")
    assert roads(network) == [(1, 2, 1000, 10), (1, 2, 1000, 20), (2, 1, 700, 30), (2, 1, 800, 12)]
    result = solved(network, back=400)
    assert result.flows.tolist() == [1000, 0, 0, 400]
    assert result.times[[0, 3]].tolist() == pytest.approx([11.5, 12.1125])
    assert "line 3: " in refusal(table, header + rows.replace("2,1,2,1", "2,1,2,0"))
    assert "'2'. It must be 0 (both ways)" in refusal(table, header + rows.replace("-1", "2"))


def test_without_a_direction_the_filled_cells_tell_it(table):
    network, told = table("a,b,time,cap_ab,cap_ba\n1,2,5,900,800\n2,3,5,900,0\n")
    assert roads(network) == [(1, 2, 900, 5), (2, 3, 900, 5), (2, 1, 800, 5)]
    assert "has no column direction" in told


@pytest.mark.parametrize("words", [("NB", "SB"), (1, -1), (0, 1), (1, 2)])
def test_a_direction_that_only_describes_a_row_is_not_used(table, words):
    network, told = table("a,b,time,cap,dir\n1,2,5,9,{}\n2,1,6,9,{}\n".format(*words))
    assert roads(network) == [(1, 2, 9, 5), (2, 1, 9, 6)]
    assert "the column 'dir' was not used" in told


def test_both_directions_may_share_an_id(gmns):
    network, _ = gmns(f"{LINK}\n7,1,2,10,60,1,1000\n7,2,1,10,60,1,1000\n")
    assert network.link_ids == (7, "7:back")
    assert solved(network).flows.tolist() == [1000, 0]


def test_blanks_get_figures_by_the_type_of_road(gmns):
    link = f"{LINK},link_type_name,link_type\n0,1,2,3,90,2,,primary,3\n1,2,1,3,,,,primary,3\n"
    network, told = gmns(link)
    assert (roads(network), network.link_type) == ([(1, 2, 2400, 2), (2, 1, 1200, 3)], (3, 3))
    assert "primary 60" in told and "primary 1200" in told and "length_unit" not in told
    network, _ = gmns(link, {"speed_unit": "mph"})
    assert network.free_flow_time[1] == pytest.approx(3)
    assert "line 2: capacity is blank" in refusal(gmns, link.replace("primary", "K7"))


def test_a_bike_link_without_lanes_is_left_out(gmns):
    network, told = gmns(short_cut("bike", lanes=0))
    assert (network.link_ids, solved(network).flows.tolist()) == ((2, 3), [1000, 1000])
    assert "line 2 are not for motor traffic" in told


def test_a_footpath_is_known_by_its_type(table):
    text = "u,v,highway,length_km,capacity\n1,2,primary,1,\n2,3,footway,1,\n"
    network, told = table(text)
    assert (roads(network), "line 3 are not for motor traffic" in told) == ([(1, 2, 1200, 1)], True)
    assert "type of a footpath" in table("u,v,highway,time,capacity\n1,2,footway,1,9\n")[1]


def test_a_frame_from_osmnx_may_list_types_and_names():
    links = {"u": [1], "v": [2], "highway": [["trunk", "primary"]], "name": [["A1", "High St"]]}
    network = teq.Network.from_frame(pd.DataFrame(links).assign(time=1, capacity=9), [1, 2])
    assert (network.link_type, network._features.names) == (("primary",), ("A1, High St",))


def test_a_link_of_infinite_time_is_closed(write):
    rows = "2 1 0 1 inf 0.15 4 0 0 1 ;\n1 2 1000 1 5 0.15 4 0 0 1 ;\n"
    path = write("net.tntp", f"<NUMBER OF ZONES> 2\n<END OF METADATA>\n{rows}")
    network, told = warned(teq.read_network, path)
    assert (network.link_ids, solved(network, 100).flows.tolist()) == ((2,), [100])
    assert "line 3 have an infinite time, so they are closed" in told


def test_trips_without_a_route_are_told_what_bars_it(gmns):
    link = f"{LINK},allowed_uses\n1,1,2,1,60,1,1000,\n2,2,3,1,60,1,1000,auto\n"
    network, _ = gmns(link, node="node_id,node_type\n1,centroid\n2,centroid\n3,centroid\n")
    trips = np.eye(3, k=2)
    message = refusal(teq.assign, network, trips)
    assert "may not pass centroid 2" in message and "through_zones=True" in message
    network = network.replace(closed=~network.closed)
    message = refusal(teq.assign, network, [teq.UserClass("truck", trips)])
    assert "allowed_uses closes link 2 (2 -> 3) to class 'truck'" in message
    message = refusal(teq.assign, network, [teq.UserClass("auto", trips, closed_links=[1])])
    assert "closed_links of class 'auto' include link 1" in message
    assert "no route: zone 3 to zone 1. Connect" in refusal(teq.assign, network, trips.T)


@pytest.mark.parametrize(
    ("column", "idle", "active"),
    [("VDF_PHF1", 1, 0.9), ("fixed_cost", "", 2), ("VDF_cap2", 0, 900), ("penalty", 0, 3)],
)
def test_an_unused_column_is_told_if_it_holds_something(gmns, column, idle, active):
    link = f"{LINK},{column}\n1,1,2,1,60,1,900,"
    assert gmns(f"{link}{idle}\n")[1] == ""
    assert f"'{column}'" in gmns(f"{link}{active}\n")[1]


@pytest.mark.parametrize("name", ["link_tod", "lane", "mode_type", "settings"])
def test_an_unused_file_is_told(gmns, name):
    assert f"{name}.csv" in gmns(short_cut(""), **{name: "one,two\n1,2\n"})[1]


def test_the_user_says_which_column_is_which(table):
    text = "I,J,T,AB_CAP_AM,BA_CAP_AM,capacity,toll,dir\n1,2,5,900,800,1,3,0\n"
    columns = {"from_node": "I", "to": "j", "time": "T", "capacity": "CAP_AM", "toll": None}
    network, told = table(text, columns=columns)
    assert (roads(network), network.toll.sum(), told) == ([(1, 2, 900, 5), (2, 1, 800, 5)], 0, "")
    assert "no column 'PM' to read as" in refusal(table, text, columns=columns | {"capacity": "PM"})
    assert "no column of links or nodes called 'x1'" in refusal(table, text, columns={"x1": "T"})


def shapes_of(network):
    features = network._features
    return [shape.tolist() for shape in np.split(features.points, features.first_point[1:-1])]


def test_names_shapes_and_units_are_kept(gmns):
    link = (
        f"{LINK},name,directed,geometry_id,geometry\n1,1,2,1,60,1,9,High St,0,a,\n"
        '2,2,3,1,60,1,9,,1,,"MULTILINESTRING Z ((1 1 9, 2 2 9), (2 2 9, 1 0 9))"\n'
        "3,3,1,1,60,1,9,,1,,LINESTRING (1 1\n"
    )
    geometry = 'geometry_id,geometry\na,"LINESTRING(0 0,0.5 -1,1 0)"\n'
    network, told = gmns(link, geometry=geometry, config="long_length,speed,crs\nft,mph,3735\n")
    features, bend = network._features, [[0, 0], [0.5, -1], [1, 0]]
    assert shapes_of(network) == [bend, [[1, 0], [2, 2], [2, 2], [1, 1]], [], bend[::-1]]
    assert features.names == ("High St", None, None, "High St")
    assert (features.crs, features.length_unit, features.time_unit) == ("EPSG:3735", "ft", "min")
    assert "geometry on line 4 is no line in WKT" in told


def test_shapes_outlast_the_connectors_that_are_added(gmns):
    link = f'{LINK},dir_flag,geometry\n1,1,2,1,60,1,9,-1,"LINESTRING (5 5, 4 4)"\n'
    network, _ = gmns(link, node="node_id,zone_id\n1,1\n2,2\n3,2\n")
    assert shapes_of(network) == [[[4, 4], [5, 5]], [], [], [], []]
    assert network.coordinates[:2].tolist() == [[4, 4], [5, 5]]
