import networkx as nx
import pytest

import torcheq as teq
from tests.io.samples import refusal, roads

from_networkx = teq.Network.from_networkx


def street(**tags):
    return nx.MultiDiGraph([(1, 2, {"length": 1000.0, "highway": "primary", **tags})])


@pytest.mark.parametrize(
    ("tags", "minutes"),
    [
        ({"maxspeed": "30"}, 2),
        ({"maxspeed": ["50", "30"]}, 2),
        ({"maxspeed": "30 mph"}, 2 / 1.609344),
        ({"maxspeed": "30", "speed_kph": 20.0}, 3),
        ({"speed_kph": 20.0, "travel_time": 240.0}, 4),
        ({"travel_time": 240.0, "free_flow_time": 5}, 5),
    ],
)
def test_time_comes_from_the_most_direct_tag(tags, minutes):
    network = from_networkx(street(capacity=900, **tags), [1, 2])
    assert network.free_flow_time.item() == pytest.approx(minutes)


@pytest.mark.parametrize(
    ("tags", "lanes"),
    [({"lanes": "4", "oneway": False}, 2), ({"lanes": ["3", "2"], "oneway": True}, 2)],
)
def test_the_lanes_of_a_two_way_street_are_shared(tags, lanes):
    network = from_networkx(street(maxspeed="30", **tags), [1], lane_capacities={"primary": 700})
    assert network.capacity.item() == 700 * lanes


def test_nothing_is_assumed_unless_asked():
    graph = street(maxspeed="signals", toll="yes")
    message = refusal(from_networkx, graph, [1, 2])
    for words in "speeds=", "lane_capacities=", "typical=True", "tolls without an amount":
        assert words in message
    network = from_networkx(graph, [1, 2], typical=True, columns={"toll": None})
    assert roads(network) == [(1, 2, 1200, 1)]


def test_an_undirected_graph_keeps_each_streets_direction():
    graph = nx.MultiGraph()
    for start, end, minutes, oneway in (2, 1, 1, True), (1, 3, 4, False), (3, 2, 4, False):
        tags = {"travel_time": 60 * minutes, "oneway": oneway, "from": start, "to": end}
        graph.add_edge(start, end, capacity=1e9, **tags)
    skims = teq.skim(network := from_networkx(graph, [1, 2]), network.free_flow_time)
    assert skims.tolist() == [[0, 8], [1, 0]]


def test_a_file_of_edges_gives_the_network_of_its_graph(write):
    graph = nx.MultiDiGraph()
    main = {"highway": ["trunk", "primary"], "lanes": ["4", "6"], "maxspeed": "30 mph"}
    graph.add_edges_from([(1, 2), (2, 1)], length=900.0, oneway=False, **main)
    graph.add_edge(2, 3, length=500.0, oneway=True, highway="primary", lanes="3", travel_time=90)
    graph.add_edge(3, 1, length=250.0, oneway=True, highway="service", maxspeed="DE:urban")
    edges = nx.to_pandas_edgelist(graph, "u", "v", edge_key="key")
    read = teq.read_network(write("edges.csv", edges.to_csv(index=False)), typical=True)
    built = from_networkx(graph, [1, 2, 3], typical=True)
    assert (roads(read), read.link_ids) == (roads(built), built.link_ids)
    assert read.capacity.tolist() == [2400, 2400, 3600, 600]
    assert read.free_flow_time.tolist() == pytest.approx([1.8 / 1.609344] * 2 + [1.5, 0.5])


def test_parallel_edges_keep_their_keys_and_nodes_their_places():
    graph = nx.MultiDiGraph([(2**40, 2, {"capacity": 9, "free_flow_time": t}) for t in (1, 2)])
    graph.add_nodes_from([(2, {"x": 5, "y": 6}), (2**40, {"x": 7, "y": 8})])
    network = from_networkx(graph, [2])
    assert network.link_ids == (f"{2**40}-2-0", f"{2**40}-2-1")
    assert network.coordinates.tolist() == [[5, 6], [7, 8]]


def test_an_undirected_edge_gives_a_link_each_way():
    graph = nx.Graph([((0, 0), (0, 1), {"capacity": 9, "free_flow_time": 1, "link_id": "A"})])
    network = from_networkx(graph, [(0, 0), (0, 1)])
    assert roads(network) == [((0, 0), (0, 1), 9, 1), ((0, 1), (0, 0), 9, 1)]
    assert network.link_ids == ("A", "A:back")


def test_an_unusable_graph_says_why():
    assert "no column free_flow_time" in refusal(from_networkx, nx.DiGraph([(1, 2)]), [1])
    assert "is empty" in refusal(from_networkx, nx.DiGraph(), [1])
    assert "must be a NetworkX graph" in refusal(from_networkx, [1], street())
