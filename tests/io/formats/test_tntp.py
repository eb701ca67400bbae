import gzip
import re

import pytest
import torch

import torcheq as teq
from tests.io.samples import DEMAND, ROADS, closed_nodes, refusal, ring, roads, warned
from tests.io.samples import TNTP_LINKS as LINKS
from tests.io.samples import TNTP_TRIPS as TRIPS
from tests.support import shared

HEADER = LINKS.splitlines()[6]


def tagged(text, tag):
    return text.replace("<END OF", f"{tag}\n<END OF")


def headed(header):
    return LINKS.replace(HEADER, header)


FORMS = {
    "clean": lambda text: text,
    "tabs": lambda text: re.sub(r"(?<=[\d;:]) | (?=\d)", "\t", text),
    "no semicolons": lambda text: text.replace(";", ""),
    "semicolons attached": lambda text: text.replace(" ;", ";").replace("; ", ";"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "no final newline": str.rstrip,
    "comments": lambda text: text.replace(";\n", "; ~ 4 : 5\n~ Origin 9\n"),
    "text after the last tag": lambda text: text.replace("METADATA>", "METADATA> of 2 May"),
    "original header": lambda text: tagged(text, "<ORIGINAL HEADER>~ Tail Head Capacity ;"),
    "exponents": lambda text: text.replace("1800", "1.8e+003").replace("4500", "4.5E+003"),
    "lower case": str.lower,
    "gzip": lambda text: gzip.compress(text.encode()),
    "utf-16": lambda text: text.encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("extension", ["tntp", "txt"])
def test_every_form_gives_the_clean_result(write, form, extension):
    network = teq.read_network(write(f"net.{extension}", FORMS[form](LINKS)))
    assert roads(network) == ROADS
    assert (network.length.tolist(), network.link_type) == ([7, 8, 9], (1, 1, 2))
    assert network.dtype == torch.float64
    demand = teq.read_demand(write(f"trips.{extension}", FORMS[form](TRIPS)), network)
    assert demand.tolist() == DEMAND


@pytest.mark.parametrize(
    "header",
    [
        "",
        "~ from to capacity",
        "~ Init node Term node Capacity Length Free Flow Time B",
        "~ from to capacity length free flow time b power speed",
        "~ Tail Head Capacity (veh/h) Length (ft) Free Flow Time (min) B Power Speed Toll Type",
        HEADER.removeprefix("~"),
    ],
)
def test_a_header_may_be_short_or_absent(write, header):
    network = teq.read_network(write("net.tntp", headed(header)))
    assert roads(network) == ROADS
    assert (network.alpha[0], network.beta[0], network.length[0]) == (0.15, 4, 7)


def test_a_header_in_another_order_is_followed_only_if_it_is_whole(write):
    swapped = HEADER.replace("length free_flow_time", "free_flow_time length")
    assert teq.read_network(write("n.tntp", headed(swapped))).free_flow_time.tolist() == [7, 8, 9]
    path = write("n.tntp", headed(swapped.replace("toll link_type", "")))
    assert "not in the usual order" in refusal(teq.read_network, path)


def test_critical_speed_and_lanes_are_not_toll_and_type(write):
    text = headed(HEADER.replace("toll link_type", "critical_speed lanes"))
    network = teq.read_network(write("net.tntp", text.replace("4 0 0", "4 55 42.9")))
    assert (network.toll.tolist(), network.link_type) == ([0, 0, 0], None)
    assert roads(network) == ROADS


def test_a_link_type_may_be_a_float(write):
    text = LINKS.replace("0 1 ;", "0 1.0 ;").replace("0 2 ;", "0 2.5 ;")
    assert teq.read_network(write("net.tntp", text)).link_type == (1, 1, 2.5)


@pytest.mark.parametrize(("tag", "closed"), [("<FIRST THRU NODE> 3", [1, 2]), ("", [])])
def test_the_first_thru_node_decides_what_is_closed(write, tag, closed):
    network = teq.read_network(path := write("n.tntp", LINKS.replace("<FIRST THRU NODE> 1", tag)))
    assert (network.zone_ids, closed_nodes(network)) == ((1, 2, 3), closed)
    assert closed_nodes(teq.read_network(path, through_zones=True)) == []
    assert closed_nodes(teq.read_network(path, through_zones=False)) == [1, 2, 3]


def test_cost_factors_come_from_the_user_then_the_tags(write):
    tags = "<TOLL FACTOR> 0.02\n<DISTANCE FACTOR> 0.04"
    tolled = LINKS.replace("4 0 0", "4 0 50")
    plain, net, trips = (
        write("a", tolled),
        write("b", tagged(tolled, tags)),
        write("c", tagged(TRIPS, tags)),
    )

    def factors(*args, **options):
        network = teq.read_network(*args, **options)
        return network.toll_factor, network.distance_factor

    assert factors(write("d", LINKS)) == (1, 0)
    assert factors(net) == factors(plain, zones_from=trips) == (0.02, 0.04)
    assert factors(net, toll_factor=0.5) == (0.5, 0.04)
    assert "has tolls on lines 8-10. Give toll_factor=" in refusal(factors, plain)
    assert "read the network with distance_factor=0.04" in refusal(teq.read_demand, trips, ring())
    told = warned(teq.read_demand, trips, ring().replace(distance_factor=0.04))[1]
    assert "toll_factor of 0.02, but the network has 1" in told


@pytest.mark.parametrize(("in_net", "in_trips"), [(2, None), (None, 2), (2, 2), (1, 2), (2, 1)])
def test_the_demand_multiplier_counts_once(write, in_net, in_trips):
    net, trips = (
        write(name, tagged(text, f"<DEMAND MULTIPLIER> {value}") if value else text)
        for name, text, value in [("net", LINKS, in_net), ("trips", TRIPS, in_trips)]
    )
    assert (teq.read_demand(trips, teq.read_network(net)) / 2).tolist() == DEMAND


def test_two_demand_multipliers_must_agree(write):
    network = teq.read_network(write("net", tagged(LINKS, "<DEMAND MULTIPLIER> 2")))
    trips = write("trips", tagged(TRIPS, "<DEMAND MULTIPLIER> 3"))
    assert "Keep one of them" in refusal(teq.read_demand, trips, network)


def test_declared_figures_may_be_rounded_or_too_small(write):
    def read(total):
        return warned(teq.read_demand, write("t", TRIPS.replace("5742.75", total)), ring())

    assert [read(total)[1] for total in ("5743", "5.74e+003")] == ["", ""]
    demand, told = read("5000")
    assert demand.tolist() == DEMAND
    assert "declares 5,000 trips but has 5,742.75" in told
    network, told = warned(teq.read_network, write("n", LINKS.replace("LINKS> 3", "LINKS> 2")))
    assert roads(network) == ROADS
    assert "declares 2 links but has 3" in told


def test_origins_may_be_absent_empty_or_intrazonal(write):
    path = write("t.tntp", "<END OF METADATA>\nOrigin 3\n\nOrigin 2\n2 : 5; 1 : 6;\n")
    assert teq.read_demand(path, ring()).tolist() == [[0, 0, 0], [6, 5, 0], [0, 0, 0]]


def test_node_ids_may_be_huge_skipped_or_unused(write):
    text = LINKS.replace("ZONES> 3", "ZONES> 2").replace("2 3 1", "2 2146237928 1")
    network = teq.read_network(write("n", text.replace("3 1 900", "2146237928 1 900")))
    assert (network.node_ids, network.zone_ids) == ((1, 2, 2146237928), (1, 2))
    network = teq.read_network(write("n", LINKS.replace("NODES> 3", "NODES> 5")))
    assert (network.node_ids, roads(network)) == ((1, 2, 3, 4, 5), ROADS)


def test_odd_but_possible_links_are_kept_as_they_are(write):
    links = [
        [1, 2, 10, 1, 0, 0.15, 4, 0, 0],
        [2, 1, 10, 1, 0, 0.15, 4, 0, 0],
        [1, 2, 0, 1, 5, 0, 4, 0, 0],
        [2, 2, 10, 1, 5, 0.15, 0, 0, 0],
        [2, 3, 10, 1, 5, 4e-71, 16.83, 0, -4],
        [3, 1, 10, 1, 5, 1e9, 1, 0, 0],
    ]
    text = "<NUMBER OF ZONES> 3\n" + "".join(" ".join(map(str, row)) + "\n" for row in links)
    network = teq.read_network(write("n", text), toll_factor=1)
    fields = network.capacity, network.free_flow_time, network.alpha, network.beta, network.toll
    assert torch.stack(fields, 1).tolist() == [[row[2], *row[4:7], row[8]] for row in links]
    message = refusal(teq.read_network, "n", toll_factor=2)
    assert "line 6: link 5 (2 -> 3) costs -3 when empty" in message


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1800", "nan", "line 8: capacity is 'nan'"),
        ("1800", "-1", "line 8: link 1 (1 -> 2) has capacity -1"),
        ("2.25", "-inf", "line 9: link 2 (2 -> 3) has free_flow_time -inf"),
        ("2.25", "", "line 9: has 9 values where other lines have 10"),
        ("2 3 1", "2 x 1", "line 9: to_node is 'x'. A node's id must be a whole number"),
        ("LINKS> 3", "LINKS> 4", "line 4: declares 4 links but has only 3. The file is truncated"),
        ("ZONES> 3", "ZONES> 2.5", "line 1: <NUMBER OF ZONES> is '2.5'"),
    ],
)
def test_a_bad_link_is_named_with_its_line(write, old, new, cause):
    assert f"net, {cause}" in refusal(teq.read_network, write("net", LINKS.replace(old, new)))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("4500", "nan", "line 8: cannot read '1 : nan'"),
        ("4500", "4,500", "line 8: cannot read '1 : 4,500'"),
        ("4500", "-4500", "line 8: the number of trips is -4500"),
        ("1 : 4500", "9 : 4500", "line 8: destination zone 9 is not a zone of the network"),
        ("Origin 2", "Origin two", "line 7: cannot read 'Origin two'"),
    ],
)
def test_a_bad_trip_is_named_with_its_line(write, old, new, cause):
    assert f"od, {cause}" in refusal(teq.read_demand, write("od", TRIPS.replace(old, new)), ring())


def test_no_cut_of_a_file_loses_anything_in_silence(write):
    def outcome(read, text):
        try:
            return read(write("cut.tntp", text))
        except teq.InputError:
            return None

    for end in range(len(LINKS)):
        assert outcome(lambda path: roads(teq.read_network(path)), LINKS[:end]) in (None, ROADS)
    network = ring()
    for end in range(len(TRIPS)):
        demand = outcome(lambda path: teq.read_demand(path, network).tolist(), TRIPS[:end])
        assert demand in (None, DEMAND), TRIPS[:end]


def test_swapped_files_are_recognised(write):
    assert "holds trips, not a network" in refusal(teq.read_network, write("t", TRIPS))
    assert "holds a network, not trips" in refusal(teq.read_demand, write("n", LINKS), ring())


@pytest.mark.parametrize("header", ["Node X Y ;\n", "~ node x y\n", ""])
def test_nodes_come_from_the_file_named_or_the_one_beside(write, header):
    nodes = header + "3 5.5 6\n1 -1 2\n2 3 4\n".replace("\n", " ;\n" if ";" in header else "\n")
    net, points = write("a_net.tntp", LINKS), [[-1, 2], [3, 4], [5.5, 6]]
    assert teq.read_network(net).coordinates is None
    assert teq.read_network(net, nodes=write("points.txt", nodes)).coordinates.tolist() == points
    write("a_node.tntp", nodes)
    assert teq.read_network(net).coordinates.tolist() == points


def test_a_damaged_node_file_stops_only_those_who_named_it(write):
    net, nodes = write("a_net.tntp", LINKS), write("a_node.tntp", "1 0 0\n2 east 0\n")
    assert "its coordinates were left out" in warned(teq.read_network, net)[1]
    assert "line 2: x is 'east'" in refusal(teq.read_network, net, nodes=nodes)


def test_a_link_without_capacity_is_closed_if_its_delay_needs_one(write):
    text = LINKS.replace("1800", "0").replace("900 9 3 0.15", "0 9 3 0")
    assert warned(teq.read_network, write("net", text))[0].link_ids == (2, 3)


def test_munich_is_read_without_its_closed_links():
    network, told = warned(teq.read_network, shared("data/Munich/munich_net.tntp"))
    assert "lines 1345-1417, 1419-1442 have an infinite time, so they are closed" in told
    assert "line 1418 have no capacity, so they are closed" in told
    assert network.num_links == 1872 - 98


def test_gold_coast_has_no_tolls():
    path = shared("data/GoldCoast/Goldcoast_network_2016_01.tntp")
    network, told = warned(teq.read_network, path)
    assert (network.num_links, network.toll.any(), network.link_type) == (11_140, False, None)
    assert 'capacity_per="lane"' in told and network.capacity[0] == 900
    assert teq.read_network(path, capacity_per="lane").capacity[0] == 1800


def test_commas_may_stand_for_colons(write):
    path = write("od", TRIPS.replace(":", ","))
    assert teq.read_demand(path, ring()).tolist() == DEMAND
    path = write("od", TRIPS.replace(":", ",").replace("4500", "4,500"))
    assert "line 8: cannot read" in refusal(teq.read_demand, path, ring())


def test_an_entry_without_its_trips_is_refused(write):
    path = write("od.tntp", "<END OF METADATA>\nOrigin 1\n1 : 5; 2 ;\nOrigin 2\n1 : 7;\n")
    assert "line 3: cannot read '2'" in refusal(teq.read_demand, path, ring())
