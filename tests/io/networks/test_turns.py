"""Tables of turns, and the movements of GMNS."""

import gzip
from pathlib import Path

import pandas as pd
import pytest

import torcheq as teq
from tests.io.samples import refusal, warned, xlsx

INF = float("inf")
# Two-way roads from nodes 1, 2 and 3 meet at node 4.
ROADS = "link_id,from_node,to_node,time (min),capacity,two_way\n"
ROADS += "a,1,4,1,900,1\nb,4,2,1,900,1\nc,3,4,1,900,1\n"
BY_NODES = "from_node,via_node,to_node,penalty\n1,4,2,0.5\n2,4,3,inf\n"
CLEAN = [("a", "b", 0.5), ("b:back", "c:back", INF)]

LINK = "link_id,from_node_id,to_node_id,length,lanes,capacity,free_speed,directed\n"
LINK += "".join(
    f"{n},{ends},1,1,900,60,1\n" for n, ends in enumerate(["1,4", "4,2", "4,3", "3,2"], 1)
)
MOVEMENT = "mvmt_id,node_id,ib_link_id,start_ib_lane,ob_link_id,type,penalty"


def listed(network):
    links = [] if network.turn_links is None else network.turn_links.tolist()
    ids, penalties = network.link_ids, network.turn_penalty.tolist()
    return [(ids[a], ids[b], x) for (a, b), x in zip(links, penalties, strict=True)]


@pytest.fixture
def read(write):
    def read(turns, roads=ROADS, name="turns.csv", **options):
        turns = write(name, turns) if isinstance(turns, str | bytes) else turns
        return teq.read_network(write("links.csv", roads), turns=turns, **options)

    return read


@pytest.fixture
def gmns(write):
    def gmns(lines, header=MOVEMENT, link=LINK, node="1,1\n2,2\n3,\n4,\n", **options):
        write("town/link.csv", link)
        write("town/node.csv", "node_id,zone_id\n" + node)
        write("town/config.csv", "dataset_name,long_length,speed\nTown,km,kph\n")
        write("town/movement.csv", f"{header}\n{lines}")
        return teq.read_network("town", through_zones=False, **options)

    return gmns


@pytest.mark.parametrize(
    "turns",
    [
        BY_NODES,
        BY_NODES + "1,4,2,0.50\n",
        BY_NODES.replace("inf", "-1"),
        gzip.compress(BY_NODES.encode(), mtime=0),
        BY_NODES.replace(",", "\t").encode("utf-16"),
        "Turns, 2030\n\nFrom Node;Via Node;To Node;Penalty\r\n001;4.0; 2 ;0,5\r\n\r\n2;4;3; Banned",
        "A,B,C,penalty (s)\n1,4,2,30\n2,4,3,prohibited\n",
        "from_node,via_node,to_node,penalty,banned\n1,4,2,0.5,\n2,4,3,,yes\n",
        "from_link,to_link,penalty\na,b,0.5\nb:back,c:back,banned\n",
        "from_link,to_link,penalty\na,b,0.5\nb,c,Infinity\n",
        "from_link,to_link,from_node,via_node,to_node,penalty\na,b,,,,0.5\n,,2,4,3,inf\n",
        pd.DataFrame({"from_link": ["a", "b"], "to_link": ["b", "c"], "penalty": [0.5, "banned"]}),
        pd.DataFrame(
            {"from_node": [1, 2], "via_node": 4.0, "to_node": ["2", "3"], "penalty": [0.5, INF]}
        ).set_index("via_node"),
    ],
    ids=lambda _: "form",
)
def test_every_form_gives_the_clean_files_turns(read, turns):
    assert listed(read(turns)) == CLEAN


def test_a_workbook_may_hold_the_links_and_their_turns(write):
    path = write("town.xlsx", xlsx(links=ROADS, turns=BY_NODES.replace("inf", "ban")))
    assert listed(teq.read_network(path, turns=path)) == CLEAN


def test_nodes_name_every_parallel_link_and_links_name_one(read):
    roads = ROADS + "d,4,2,2,900,0\n"
    assert listed(read(BY_NODES, roads)) == [("a", "b", 0.5), ("a", "d", 0.5), CLEAN[1]]
    assert listed(read("from_link,to_link,penalty\na,d,1\n", roads)) == [("a", "d", 1)]


def test_a_u_turn_on_a_two_way_link_needs_its_node_or_its_way(read):
    assert "line 2: these two-way links meet at both" in refusal(
        read, "from_link,to_link,penalty\na,a,1"
    )
    turns = "from_link,via_node,to_link,penalty\na,4,a,1\na:back,,a,2\n"
    assert listed(read(turns)) == [("a", "a:back", 1), ("a:back", "a", 2)]


@pytest.mark.parametrize(
    ("turns", "message"),
    [
        (BY_NODES + "1,9,2,1\n", "turns.csv, line 4: via_node '9' is not a node of the network"),
        (
            BY_NODES + "1,2,3,1\n",
            "line 4: there is no turn with from_node 1, via_node 2, to_node 3",
        ),
        (
            BY_NODES + "1,4,2,3\n",
            r"line 4: the turn from link a (1 -> 4) to link b (4 -> 2) is also",
        ),
        (BY_NODES + "1,4,3,-2\n", "line 4: penalty is -2. It must be 0 or more, or else inf"),
        (BY_NODES + "1,4,3,slow\n", "line 4: penalty is 'slow', which is not a number"),
        (BY_NODES + "1,4,3,\n", "line 4: penalty is blank"),
        (BY_NODES + "1,,3,1\n", "line 4: a cell is blank"),
        (BY_NODES + "1,4", "line 4"),
        ("from_link,to_link,penalty\na,z,1\n", "to_link 'z' is not a link of the network"),
        ("from_link,to_link,penalty\na:back,b,1\n", "the first link must end where the second"),
        ("from_link,to_link\na,b\n", "has no column penalty"),
        ("from_node,to_node,penalty\n1,4,1\n", "nor from_node, via_node and to_node"),
        ("from_link,to_link,penalty\n", "has a header but no rows"),
        (gzip.compress(BY_NODES.encode(), mtime=0)[:-9], "is damaged, cut short"),
        (Path("absent.csv"), "absent.csv: no such file"),
        (True, "turns must be a path, a DataFrame or False"),
    ],
    ids=lambda _: "case",
)
def test_a_bad_table_is_refused_with_its_place_and_cause(read, turns, message):
    assert message in refusal(read, turns)


def test_an_oversized_table_is_refused(read, monkeypatch):
    monkeypatch.setenv("TORCHEQ_MAX_MB", "1")
    packed = gzip.compress((BY_NODES + "1,4,2,0.5\n" * 200_000).encode())
    assert "size limit of 1 MB" in refusal(read, packed)


def test_what_has_no_effect_is_told(read):
    turns = "from_node,via_node,to_node,penalty,class\n1,4,2,1,truck\n4,1,4,1,\n"
    assert "line 2 are for some classes only" in refusal(read, turns)
    told = warned(read, turns, zones=[1, 2], through_zones=False, ignore=["class"])[1]
    assert "line 3 are at nodes that routes may not pass" in told


def test_any_column_can_be_named_and_a_header_given(read):
    turns = "IN,MID,OUT,PEN_AM\n1,4,2,0.5\n2,4,3,-1\n"
    columns = {"turns.csv:from_node": "IN", "via_node": "MID", "turns.csv:to_node": "OUT"}
    assert listed(read(turns, columns=columns | {"penalty": "PEN_AM"})) == CLEAN
    header = {"turns.csv": ["from_node", "via_node", "to_node", "penalty"]}
    assert listed(read(turns.partition("\n")[2], header=header)) == CLEAN


def test_a_frame_of_links_takes_turns():
    links = pd.DataFrame({"from_node": [1, 2], "to_node": [2, 3], "time": 1.0, "capacity": 9.0})
    turns = pd.DataFrame({"from_node": [1], "via_node": 2, "to_node": 3, "penalty": 0.25})
    assert listed(teq.Network.from_frame(links, [1, 3], turns=turns)) == [(1, 2, 0.25)]
    assert listed(teq.Network.from_frame(links, [1, 3], turns=turns[:0])) == []


def test_movements_are_in_seconds_and_lane_groups_are_one_turn(gmns):
    network = gmns("1,4,1,1,2,thru,30\n2,4,1,2,2,thru,30\n3,4,1,2,3,right,NaN\n")
    assert listed(network) == [(1, 2, 0.5), (1, 3, 0)]
    network = gmns("1,4,1,1,2,thru,30\n2,4,1,2,2,thru,12\n3,4,1,2,3,right,\n")
    assert listed(network)[0] == (1, 2, 0.2)


def test_an_unlisted_turn_is_banned_only_at_a_node_with_movements(gmns):
    network, told = warned(gmns, "1,4,1,1,3,right,6\n")
    assert listed(network) == [(1, 3, 0.1), (1, 2, INF)] and "That bans 1 turn" in told
    assert teq.assign(network, [[0, 5], [0, 0]]).flows.tolist() == [5, 0, 5, 5]


def test_movements_give_way_to_the_option(gmns):
    assert listed(gmns("1,4,1,1,3,right,6\n", turns=False)) == []
    other = pd.DataFrame({"from_link": [3], "to_link": 4, "penalty": 2})
    assert listed(gmns("1,4,1,1,3,right,6\n", turns=other)) == [(3, 4, 2)]


def test_a_movement_on_two_way_links_is_placed_by_its_node(gmns):
    link = LINK.replace(",1\n", ",0\n")
    lines = "1,3,3,1,4,thru,60\n2,3,4,1,3,thru,120\n3,3,3,1,3,uturn,\n4,3,4,1,4,uturn,\n"
    back = [("4:back", "3:back", 2), (3, "3:back", 0), ("4:back", 4, 0)]
    assert listed(gmns(lines, link=link)) == [(3, 4, 1), *back]


def test_a_movement_for_buses_alone_is_closed(gmns):
    lines = '1,4,1,1,2,thru,,bus\n2,4,1,1,3,right,,"auto,bus"\n3,4,1,2,3,right,,bike\n'
    network, told = warned(gmns, lines, MOVEMENT + ",allowed_uses")
    assert listed(network) == [(1, 2, INF), (1, 3, 0)] and "lines 2, 4 are not for cars" in told


def test_connectors_that_the_movements_do_not_know_stay_open(gmns):
    link, node = LINK + "5,5,4,1,1,900,60,0\n", "1,1\n2,2\n3,\n4,\n5,5\n"
    network = gmns("1,4,1,1,2,thru,\n2,4,1,1,3,right,\n", link=link, node=node)
    assert listed(network) == [(1, 2, 0), (1, 3, 0)]


def test_movements_of_an_unknown_link_and_a_cut_file_are_refused(gmns):
    lines = "1,4,1,1,2,thru,\n2,4,1,1,3,right,\n"
    assert "line 4: ob_link_id '9' is not a link" in refusal(gmns, lines + "3,4,1,1,9,left,\n")
    assert len(listed(gmns(lines + "3,4,1,1,9,left,\n", ignore="absent-turns"))) == 2
    assert "movement.csv, line 4" in refusal(gmns, lines + "3,4,1")
    assert listed(gmns("")) == []


def test_movements_of_footpaths_leave_the_roads_turns_alone(gmns):
    link = LINK.replace("directed", "directed,allowed_uses").replace(",1\n", ",1,\n")
    network, told = warned(gmns, "1,4,1,1,5,left,\n", link=link + "5,4,1,1,1,,5,1,walk\n")
    assert listed(network) == [] and "movement.csv" not in told


@pytest.mark.parametrize("column", ["PM_penalty", "except"])
def test_a_column_that_would_qualify_a_turn_is_named(read, column):
    turns = f"from_node,via_node,to_node,penalty,{column},note\n1,4,2,0.5,1,x\n2,4,3,inf,2,y\n"
    assert f"the column '{column}' was not read" in refusal(read, turns)
    assert listed(read(turns, ignore=[column])) == CLEAN
