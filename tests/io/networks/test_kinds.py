"""Networks as other tools write them: what would change the answer is used, or asked about."""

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


def test_a_table_of_zones_that_cannot_be_followed_is_refused(gmns):
    link, bare = short_cut(""), "node_id,x_coord\n1,0\n2,0\n3,0\n"
    message = refusal(gmns, link, zone="zone_id,activity_nodes\n1,1\n2,3\n")
    assert "line 3: node 3 is in zone none elsewhere" in message and "ignore=" in message
    assert gmns(link, {"ignore": ["zone.csv"]})[0].zone_nodes.tolist() == [0, 1]
    zone = "zone_id,activity_nodes\n1,1\n2,9\n"
    assert "zone.csv, line 3: node 9 is not in" in refusal(gmns, link, node=bare, zone=zone)


@pytest.mark.parametrize(
    "settings",
    [
        "demand_period_starting_hours,demand_period_ending_hours\n6,10\n",
        "[assignment],,iterations\n,,20\n,,\n[demand_period],id,name,,time_period\n,1,N,,2200_0200\n",
    ],
)
def test_hourly_capacities_are_scaled_to_the_period(gmns, settings):
    link = f"{LINK},vdf_plf\n1,1,2,10,60,1,1000,0.75\n"
    network, told = gmns(link, settings=settings)
    assert solved(network, 3000).times.item() == pytest.approx(11.5)
    assert (network._features.period_hours, told) == (4, "")
    assert gmns(link, {"hours": 2})[0].capacity.item() == 1500
    assert gmns(f"{LINK},VDF_cap1\n1,1,2,10,60,1,1000,3500\n")[0].capacity.item() == 3500
    two_periods = "id,time_period\n1,0600_0900\n2,0900_1500\n"
    assert "State it with hours=" in refusal(gmns, link, settings=two_periods)


@pytest.mark.parametrize(("path", "road"), [("wb", "cwb"), ("walk;bike", "car;bike"), ("t", "ct")])
def test_cars_keep_to_the_links_of_their_mode(table, path, road):
    network, told = table(
        f"a_node,b_node,modes,time,capacity\n1,2,{path},5,1000\n1,2,{road},20,1000\n"
        f"2,1,{road},20,1000\n"
    )
    assert "not for cars" in told
    for name in None, "car":
        assert solved(network, back=400, name=name).flows.tolist() == [0, 1000, 400]
    assert "No link names the class 'commuters'" in refusal(solved, network, name="commuters")


@pytest.mark.parametrize("uses", ["railway", "hov2, hov3+", "Bus"])
def test_trips_without_a_class_keep_off_the_links_of_others(gmns, uses):
    network, told = gmns(short_cut(uses), use_group=GROUPS)
    assert solved(network).flows.tolist() == [0, 1000, 1000]
    assert "trips without a class keep off them" in told
    assert solved(network, name=uses.split(",")[0]).flows.tolist() == [1000, 0, 0]


def test_letters_of_unknown_meaning_must_be_explained(table):
    text = "inode,jnode,time,capacity,modes\n1,2,5,9000,hcv\n1,2,10,9000,hcvk\n"
    assert "holds 'c', 'h', 'k', 'v', which may or may not" in refusal(table, text)
    network, _ = table(text, uses={"c": "car", "k": "truck"})
    assert solved(network, name="truck").flows.tolist() == [0, 1000]
    assert solved(network).flows.tolist() == [1000, 0]
    assert table(text.replace("hcvk", "hcv"))[0].allowed_uses is None


@pytest.mark.parametrize(("meaning", "flow"), [("car", 1000), ("locals", 0)])
def test_a_use_of_unknown_meaning_must_be_explained(gmns, meaning, flow):
    assert 'uses={"residents": "car"}' in refusal(gmns, short_cut("residents"))
    network, _ = gmns(short_cut("residents"), {"uses": {"residents": meaning}})
    assert solved(network).flows[0] == flow


def test_a_group_without_cars_carries_none(gmns):
    network, _ = gmns(short_cut("active"), use_group=GROUPS + 'active,"walk, bike"\n')
    assert solved(network).flows.tolist() == [0, 1000, 1000]


def test_a_class_that_is_part_of_a_use_must_be_placed(table):
    text = "from,to,time,capacity,allowed_uses\n1,2,10,1000,\n1,2,10,1000,sov;hov\n"
    bands = [teq.UserClass(name, [[0, 1000], [0, 0]]) for name in ("sov_low", "sov_high")]
    assert 'uses={"sov": "sov_low"}' in refusal(teq.assign, table(text)[0], bands)
    network, _ = table(text, uses={"sov": ["sov_low", "sov_high"]})
    assert teq.assign(network, bands).flows.tolist() == pytest.approx([1000, 1000], rel=1e-3)


def test_flags_keep_cars_off_a_link(table):
    text = "A,B,time,cap,bus_only,rail_only,price\n1,2,5,9,1,0,0\n1,2,4,9,0,1,0\n"
    network, _ = table(text + "1,2,6,2000,0,0,9\n1,2,10,2000,0,0,0\n", toll_factor=1)
    assert solved(network).flows.tolist() == [0, 0, 0, 1000]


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
    message = refusal(gmns, link)
    assert "5,700 is too many for an hour" in message and 'capacity_per="link"' in message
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
    assert " is 2. It must be 0 (both ways)" in refusal(table, header + rows.replace("-1", "2"))


def test_without_a_direction_the_filled_cells_tell_it(table):
    network, _ = table("a,b,time,cap_ab,cap_ba\n1,2,5,900,800\n2,3,5,900,0\n")
    assert roads(network) == [(1, 2, 900, 5), (2, 3, 900, 5), (2, 1, 800, 5)]


@pytest.mark.parametrize("words", [(0, 0), (1, -1), (0, 1), (1, 2)])
def test_a_direction_that_may_only_describe_a_row_is_asked_about(table, words):
    rows = "a,b,time,cap,DIR\n1,2,5,9,{0}\n2,1,6,9,{1}\n2,3,7,9,{0}\n"
    assert 'columns={"direction": None}' in refusal(table, rows.format(*words))
    clean = [(1, 2, 9, 5), (2, 1, 9, 6), (2, 3, 9, 7)]
    assert roads(table(rows.format(*words), columns={"direction": None})[0]) == clean
    assert roads(table(rows.format("NB", "SB"))[0]) == clean


def test_one_two_way_row_without_its_mirror_doubles_no_other(table):
    text = "from,to,time,capacity,oneway\n1,2,10,9,False\n2,1,10,9,False\n2,3,1,9,False\n"
    assert "by 'oneway', the rows on lines 2-3" in refusal(table, text)
    assert table(text, columns={"one_way": None})[0].num_links == 3
    assert table(text, columns={"one_way": "oneway"})[0].num_links == 6


@pytest.mark.parametrize(
    ("columns", "shut", "kept"),
    [
        ("capacity,closed", "9,yes", "9,no"),
        ("capacity,is_open", "9,0", "9,1"),
        ("link_capacity,lanes", "9,0", "9,2"),
        ("capacity,name", "0,", "9,"),
    ],
)
def test_a_closed_link_is_left_out(table, columns, shut, kept):
    network, told = table(f"from,to,time,{columns}\n1,2,5,{shut}\n1,2,10,{kept}\n")
    assert (roads(network), network.link_ids) == ([(1, 2, 9, 10)], (2,))
    assert "the links on line 2" in told and "so they are closed" in told


def test_a_direction_without_capacity_is_closed(table):
    network, _ = table("ID,from,to,Dir,Time,AB_CAP,BA_CAP\na,1,2,0,10,20,20\nb,1,2,0,10,20,0\n")
    assert network.link_ids == ("a", "b", "a:back")


def test_rows_for_several_periods_must_be_picked(table):
    text = "from,to,period,time,capacity\n1,2,AM,10,1000\n1,2,PM,10,500\n"
    assert 'where={"period": "AM"}' in refusal(table, text)
    assert roads(table(text, where={"period": "pm"})[0]) == [(1, 2, 500, 10)]
    assert "has no use for 'year'" in refusal(table, text, where={"period": "AM", "year": 2030})


def test_a_toll_needs_its_factor(table):
    text = "from,to,time,capacity,toll\n1,2,10,5000,50\n1,2,11,5000,0\n"
    assert "has tolls on line 2. Give toll_factor=" in refusal(table, text)
    assert table(text, toll_factor=0.1)[0].fixed_cost.tolist() == [5, 0]


@pytest.mark.parametrize("kind", ["centroid connector", "9"])
def test_a_centroid_without_trips_stays_closed(table, write, kind):
    ends = "1,101", "102,2", "101,3", "3,102", "4,101"
    text = "A,B,link_type,time,capacity\n101,102,arterial,10,1000\n"
    text += "".join(f"{pair},{kind},1,99999\n" for pair in ends)
    trips = write("trips.csv", "o,d,trips\n1,2,1000\n4,2,0\n")
    network, _ = table(text, zones_from=trips, through_zones=False)
    result = teq.assign(network, teq.read_demand(trips, network))
    assert result.total_time.item() == pytest.approx(13_500)


def test_an_exact_name_goes_before_a_like_one(gmns):
    network, told = gmns(
        short_cut(""), node="node_id,_zone_id,zone_id\n1,-1,1.0\n2,-1,2.0\n3,-1,\n"
    )
    assert (network.zone_ids, told) == ((1, 2), "")


def test_the_curve_may_have_the_prefix_bpr(gmns):
    link = f"{LINK},BPR_fftt1,BPR_alpha1,BPR_beta1\n1,1,2,10,60,1,1000,12,0.8,2\n"
    assert solved(gmns(link)[0]).times.item() == pytest.approx(21.6)


def test_further_columns_are_kept_by_direction(table):
    text = "a,b,dir,time,cap,AB_TRUCK_TOLL,BA_TRUCK_TOLL,grade\n1,2,0,5,9,3,,0.5\n"
    features = table(text, keep=["grade", "TRUCK_TOLL"])[0]._features
    assert features.columns.tolist() == [[0.5, 3], [0.5, 0]]
    assert "has no column 'slope' to keep" in refusal(table, text, keep="slope")


def test_both_directions_may_share_an_id(gmns):
    network, _ = gmns(f"{LINK}\n7,1,2,10,60,1,1000\n7,2,1,10,60,1,1000\n")
    assert network.link_ids == (7, "7:back")
    assert solved(network).flows.tolist() == [1000, 0]


def test_blanks_get_figures_by_the_type_of_road_only_if_asked(gmns):
    link = f"{LINK},link_type_name,link_type\n0,1,2,3,90,2,,primary,3\n1,2,1,3,,,,primary,3\n"
    message = refusal(gmns, link)
    for option in "speeds=", "lane_capacities=", "capacities=", "typical=True":
        assert option in message
    network, told = gmns(link, {"typical": True})
    assert (roads(network), network.link_type) == ([(1, 2, 2400, 2), (2, 1, 1200, 3)], (3, 3))
    assert not told
    network, _ = gmns(link, {"typical": True, "speed_unit": "mph"})
    assert network.free_flow_time[1] == pytest.approx(3)
    network, _ = gmns(link, {"typical": True, "speeds": {3: 30}, "lane_capacities": {"Primary": 7}})
    assert roads(network) == [(1, 2, 14, 2), (2, 1, 7, 6)]
    assert "the types 'K7'" in refusal(gmns, link.replace("primary", "K7"), {"typical": True})


def test_capacities_come_from_a_table_by_type_and_lanes(table, write):
    rows = ["main,1", "main,2", "Main,3", "ramp,2", "centroid_connector,0"]
    text = "a,b,time,capacity,facility_type,lanes\n" + "".join(f"1,2,1,0,{row}\n" for row in rows)
    figures = "type,lanes,lane_capacity,link_capacity\nmain,,900,\nMAIN,2,,1700\nramp,2.0,600,\n"
    path = write("caps.csv", figures + "centroid_connector,,,inf\n")
    for given in path, pd.read_csv(path):
        network, _ = table(text, capacities=given, hours=2)
        assert network.capacity.tolist() == [1800, 3400, 5400, 2400, np.inf]
    for wrong, cause in [
        (figures, "the table of capacities has no row for line 6"),
        (figures + "main,2,,5\n", "line 5: that type and lanes is also on line 3"),
        (figures + "x,2,5,5\n", "line 5: needs one number above 0"),
        ("type,lanes,capacity\nmain,2,900\n", "has no column link_capacity or lane_capacity"),
    ]:
        assert cause in refusal(table, text, capacities=write("caps.csv", wrong))


def test_a_bike_link_without_lanes_is_left_out(gmns):
    network, told = gmns(short_cut("bike", lanes=0))
    assert (network.link_ids, solved(network).flows.tolist()) == ((2, 3), [1000, 1000])
    assert "line 2 have no lanes" in told


@pytest.mark.parametrize("kind", ["footway", "light_rail"])
def test_a_footpath_or_a_railway_is_known_by_its_type(table, kind):
    text = f"a,b,road_type,length_km,speed_kph,capacity\n1,2,primary,1,60,9\n2,3,{kind},1,,\n"
    network, told = table(text)
    assert (roads(network), "line 3 are not for motor traffic" in told) == ([(1, 2, 9, 1)], True)
    network, _ = table(text.replace(f"2,3,{kind},1,,", f"1,2,{kind},1,90,9"))
    assert solved(network).flows.tolist() == [1000, 0]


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
    [("VDF_PHF1", 1, 0.9), ("AM_Toll", "", 2), ("VDF_cap2", 0, 800), ("penalty", 0, 3)],
)
def test_an_unread_column_that_may_matter_must_be_waived(gmns, column, idle, active):
    link = f"{LINK},{column}\n1,1,2,1,60,1,900,"
    assert gmns(f"{link}{idle}\n")[1] == ""
    assert f"the column '{column}' was not read" in refusal(gmns, f"{link}{active}\n")
    assert gmns(f"{link}{active}\n", {"ignore": [column]})[1] == ""


@pytest.mark.parametrize("name", ["link_tod", "segment"])
def test_an_unread_file_that_may_matter_must_be_waived(gmns, name):
    assert f"{name}.csv may change" in refusal(gmns, short_cut(""), **{name: "one,two\n1,2\n"})
    assert gmns(short_cut(""), {"ignore": f"{name}.csv"})[0].num_links == 3


def test_the_user_says_which_column_is_which(table):
    text = "I,J,T,AB_CAP_AM,BA_CAP_AM,capacity,toll,dir\n1,2,5,900,800,1,3,0\n"
    columns = {"from_node": "I", "to": "j", "time": "T", "capacity": "CAP_AM", "toll": None}
    network, told = table(text, columns=columns)
    assert (roads(network), network.toll.sum(), told) == ([(1, 2, 900, 5), (2, 1, 800, 5)], 0, "")
    assert "no column 'PM' to read as" in refusal(table, text, columns=columns | {"capacity": "PM"})
    assert "no column of links, nodes or turns called 'x1'" in refusal(
        table, text, columns={"x1": "T"}
    )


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
    network, told = gmns(link, geometry=geometry, config="long_length,speed,crs\nmi,mph,3735\n")
    features, bend = network._features, [[0, 0], [0.5, -1], [1, 0]]
    assert shapes_of(network) == [bend, [[1, 0], [2, 2], [2, 2], [1, 1]], [], bend[::-1]]
    assert features.names == ("High St", None, None, "High St")
    assert (features.crs, features.length_unit, features.time_unit) == ("EPSG:3735", "mi", "min")
    assert "geometry on line 4 is no line in WKT" in told


def test_shapes_outlast_the_connectors_that_are_added(gmns):
    link = f'{LINK},dir_flag,geometry\n1,1,2,1,60,1,9,-1,"LINESTRING (5 5, 4 4)"\n'
    network, _ = gmns(link, node="node_id,zone_id\n1,1\n2,2\n3,2\n")
    assert shapes_of(network) == [[[4, 4], [5, 5]], [], [], [], []]
    assert network.coordinates[:2].tolist() == [[4, 4], [5, 5]]
