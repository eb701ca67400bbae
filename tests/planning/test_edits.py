"""What a table of projects does to a network, and which tables are refused."""

import io

import pandas as pd
import pytest
import torch

import torcheq as teq
from torcheq.planning.projects import _read

ROADS = """link_id,from_node,to_node,two_way,time (min),length (km),capacity
1,1,2,true,6,4,100
2,2,3,false,3,2,100
3,3,2,false,3,2,100
4,3,1,false,9,9,100
"""
WITHOUT_LENGTHS = pytest.mark.filterwarnings("ignore:.*a new link has no length")


def roads(**options):
    return teq.Network.from_frame(pd.read_csv(io.StringIO(ROADS)), [1, 2, 3], **options)


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def projects(text, network=None, **options):
        path = tmp_path / "projects.csv"
        path.write_text(text.replace(" / ", "\n") + "\n")
        return _read(
            network or roads(), path if request.param == "file" else pd.read_csv(path), options
        )

    return projects


def built(projects, field, period=None):
    """Each link's value once all the projects are built."""
    network = projects.built(torch.ones(len(projects.names), dtype=bool).numpy())[period]
    return dict(zip(network.link_ids, getattr(network, field).tolist(), strict=True))


@WITHOUT_LENGTHS
def test_rows_change_close_and_add_links(read):
    projects = read(
        "project,cost,link_id,from_node,to_node,two_way,capacity,time,toll,closed,notes"
        " / A,1,1,,,true,200,,,false,both ways / A,2,2,2,3,,,1,,false, / A,0.5,,,,,,,,,land"
        " / B,4,4,,,,,,,true, / C,,new,1,3,true,50,2,,, / C,-1,2,,,true,,,7,false,"
        " / Total rebuild,0,1:back,,,,300,,,,"
    )
    assert projects.names == ["A", "B", "C", "Total rebuild"]
    assert projects.costs.tolist() == [3.5, 4, -1, 0]
    assert list(zip(*projects.rivals.nonzero(), strict=True)) == [(0, 3), (3, 0)]
    projects = projects.only([True, True, True, False])
    ids = [1, 2, 3, 4, "1:back", "new", "new:back"]
    expected = {
        "capacity": [200, 100, 100, 100, 200, 50, 50],
        "free_flow_time": [6, 1, 3, 9, 6, 2, 2],
        "toll": [0, 7, 7, 0, 0, 0, 0],
        "beta": [4] * 7,
        "tail": [0, 1, 2, 2, 1, 0, 2],
        "open_links": [True, True, True, False, True, True, True],
    }
    for field, values in expected.items():
        assert built(projects, field) == dict(zip(ids, values, strict=True))


@WITHOUT_LENGTHS
def test_two_forms_of_one_new_link_exclude_each_other(read):
    rows = "project,cost,link_id,from_node,to_node,capacity,time,alpha"
    projects = read(f"{rows} / A,1,n,1,3,50,2,1 / B,2,n,1,3,90,2, / C,2,,1,3,70,2,")
    assert projects.rivals.sum(0).tolist() == [1, 1, 0]
    second = projects.only([False, True, False])
    assert (built(second, "capacity")["n"], built(second, "alpha")["n"]) == (90, 0.15)
    assert list(projects.added) == ["n", "C:1-3"]


def test_units_become_the_networks(read):
    rows = "project,cost,link_id,from_node,to_node,capacity,lanes,length (m),speed (km/h)"
    projects = read(f"{rows} / A,1,n,1,3,50,2,3000,60 / B,1,4,,,30,3,,108", capacity_per="lane")
    for field, values in ("capacity", (100, 90)), ("length", (3, 9)), ("free_flow_time", (3, 5)):
        assert [built(projects, field)[link] for link in ("n", 4)] == pytest.approx(values)
    columns = {"project": "Name", "cost": "Euros", "free_flow_time": "New (s)"}
    projects = read("Name,Euros,link_id,New (s) / A,1,4,90", columns=columns)
    assert built(projects, "free_flow_time")[4] == 1.5


def test_capacities_are_for_each_periods_hours(read):
    day = {"am": roads(hours=2), "pm": roads(hours=3)}
    text = "project,cost,link_id,capacity,toll,period / A,1,4,150,, / B,1,4,,2,PM / C,1,4,,1,am"
    with pytest.raises(teq.InputError, match=r"not those of one hour.*hours=1"):
        read(text, day)
    projects = read(text, day, hours={"am": 2, "pm": 3})
    assert [built(projects, "capacity", name)[4] for name in day] == [300, 450]
    assert [built(projects, "toll", name)[4] for name in day] == [1, 2]
    assert not projects.rivals.any()
    with pytest.raises(teq.InputError, match="'night' is not a period of the day"):
        read(text.replace("PM", "night"), day, hours=1)


EDIT = "project,cost,link_id,capacity"
ADD = "project,cost,link_id,from_node,to_node,capacity,time"
REFUSED = {
    f"{EDIT} / A,1,44,200": "(line 2|row 0): link_id is 44. The network has no such link",
    f"{EDIT} / A,1,1,200": "one way of a two-way road.*'1:forward'",
    f"{EDIT},two_way / A,1,4,200,true": "link 4 has no one way back",
    f"{EDIT} / A,1,4,-5": "capacity is -5",
    f"{EDIT} / A,1,4,wide": "capacity is 'wide', which is not a number",
    f"{EDIT} / A,1,4,": "changes nothing",
    f"{EDIT} / A,1,,200": "has no link",
    f"{EDIT} / A,1,4,200 / B,1,,": "(line 3|row 1): its project changes no link",
    f"{EDIT} / A,1,4,200 / A,1,4,300": "sets the same of link 4 on (line 2|row 0)",
    f"{EDIT} / A,1,4,200 / ,1,3,300": "project is blank",
    f"{EDIT} / Ab,1,4,200 / ab,1,3,300": "differ only in letter case",
    f"{EDIT} / Ab,1,4,200 / Ab.,1,3,300": "differ only in letter case or a mark",
    f"{EDIT} / A,,4,200": "cost is (blank|NaN)",
    f"{EDIT} / A,inf,4,200": "must be a finite number",
    f"{EDIT},lenght / A,1,4,200,3": "'lenght' was not read",
    f"{EDIT},period / A,1,4,200,am": "is not a day's",
    f"{EDIT},lanes / A,1,4,200,2": "may be for the link or for each lane",
    f"{EDIT},capacity_ba / A,1,4,200,2": "capacity_ba is 2. That is for new links",
    "project,cost,link_id,lanes / A,1,4,2": "keeps no lanes",
    "project,link_id,capacity / A,4,2": "has no column cost",
    EDIT: "has a header but no rows",
    f"{ADD} / A,1,4,1,3,50,2": r"other nodes than link 4 \(3 -> 1\)",
    f"{ADD} / A,1,,3,1,50,": "has no time. To change a link, give its link_id",
    f"{ADD} / A,1,,1,3,0,2": "would add a link that is closed",
    f"{ADD} / A,1,,1,3,,2": "capacity has no value",
    f"{ADD} / A,1,,1,33,50,2 / A,1,,33,1,50,2": "node '33' is not in the network",
    f"{ADD} / A,1,n,1,3,50,2 / B,1,n,2,1,50,2": "another link has the id 'n'",
}


@pytest.mark.parametrize("text", REFUSED)
def test_what_is_in_doubt_is_refused(read, text):
    with pytest.raises(teq.InputError, match=REFUSED[text]):
        read(text)


def test_one_way_of_a_road_may_be_named(read):
    for rows in "A,1,1:forward,200", "A,1,1,200 / A,,1:back,100":
        capacity = built(read(f"{EDIT} / {rows}"), "capacity")
        assert (capacity[1], capacity["1:back"]) == (200, 100)
    assert not built(read(f"{EDIT} / A,1,4,0"), "open_links")[4]


def test_new_nodes_lie_between_their_neighbours_and_new_links_want_lengths(read):
    network = roads().replace(coordinates=torch.tensor([[0.0, 0], [9, 9], [3, 6]]))
    with pytest.warns(teq.InputWarning, match="a new link has no length"):
        projects = read(f"{ADD} / A,1,,1,a,50,2 / A,,,a,b,50,2 / A,,,b,3,50,2", network)
    places = projects.links()[0].coordinates
    torch.testing.assert_close(places[3:].float(), torch.tensor([[1.0, 2], [2, 4]]))
