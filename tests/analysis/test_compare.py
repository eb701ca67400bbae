import pickle

import pytest
import torch

import torcheq as teq
from tests.support import braess, build, city, trips

ROWS = [(1, 3, 1, 10), (3, 2, 5, 10), (3, 2, 4, 10), (1, 2, 7, 10)]


def solved(rows, **fields):
    return teq.assign(build(rows, zones=2, **fields), trips(2, {(1, 2): 40}))


def test_closing_braesss_shortcut_saves_time():
    network, demand = braess()
    rows = [(1, 3, 1e-8, 1, 1e9, 1), (1, 4, 50, 1, 0.02, 1), (3, 2, 50, 1, 0.02, 1)]
    closed = build([*rows, (4, 2, 1e-8, 1, 1e9, 1)], zones=2)
    links, totals, match = teq.compare(*(teq.assign(n, demand) for n in (network, closed)))
    assert match == "nodes"
    assert links["status"].tolist() == ["kept"] * 4 + ["removed"]
    assert links["flow_change"].tolist() == pytest.approx([-1, 1, 1, -1, -2], abs=1e-5)
    assert totals.loc["total_time"].tolist() == pytest.approx([552, 498, -54, -5400 / 552])
    assert totals.loc["total_distance", "change"] == pytest.approx(300 - 220)


@pytest.mark.parametrize("gone", range(4))
def test_removing_a_numbered_row_mismatches_no_other(gone):
    base = solved(ROWS)
    links = teq.compare(base, solved(ROWS[:gone] + ROWS[gone + 1 :])).links
    order = [*(row for row in range(4) if row != gone), gone]
    assert links["flow_base"].tolist() == base.flows[order].tolist()
    assert (links["status"].iloc[-1], links["flow_scheme"].iloc[-1]) == ("removed", 0)


def test_own_ids_are_followed_through_reordering_and_rerouting():
    base = solved(ROWS, link_ids=(10, 20, 30, 40))
    scheme = solved([ROWS[2], (1, 2, 9, 10), ROWS[0], ROWS[3]], link_ids=("30", "20", "10", "new"))
    links, _, match = teq.compare(base, scheme, match="id")
    assert match == "id"
    assert links["status"].tolist() == ["kept", "kept", "kept", "added", "removed"]
    assert links["flow_base"].tolist() == [*base.flows[[2, 1, 0]].tolist(), 0, base.flows[3]]
    assert links["time_change"].isna().tolist() == [False, False, False, True, True]
    assert (teq.compare(base, scheme).links["status"] == "added").sum() == 1


def test_ids_from_one_upwards_count_once_the_scheme_shows_a_gap():
    twins = [ROWS[0], ROWS[1], ROWS[1], ROWS[3]]
    scheme = solved([ROWS[0], ROWS[1], ROWS[3]], link_ids=(1, 3, 4))
    links, _, match = teq.compare(solved(twins), scheme)
    assert (match, links["link_id"].tolist()) == ("id", [1, 3, 4, 2])


def test_unrelated_networks_are_refused():
    with pytest.raises(teq.InputError, match="no link in common"):
        teq.compare(solved(ROWS, link_ids=tuple("abcd")), solved(ROWS, link_ids=tuple("wxyz")))


def test_a_comparison_is_still_a_tuple_of_three_and_pickles_whole():
    comparison = pickle.loads(pickle.dumps(teq.compare(solved(ROWS), solved(ROWS[1:]))))
    assert comparison._fields == ("links", "totals", "match")
    assert (len(comparison), comparison[2], len(comparison.changed)) == (3, "nodes", 1)


def test_the_schemes_edits_are_listed_with_their_values():
    network, demand = build(ROWS, zones=2, link_ids=tuple("abcd")), trips(2, {(1, 2): 40})
    base = teq.assign(network, [teq.UserClass("truck", demand)])
    rows = [(1, 3, 1, 25), *ROWS[2:], (2, 1, 1, 1)]
    network = build(rows, zones=2, link_ids=tuple("acde"), toll=[2, 0, 0, 0])
    scheme = teq.assign(network, [teq.UserClass("truck", demand, closed_links=["d"])])
    comparison = teq.compare(base, scheme)
    assert comparison.changed.drop(columns=["from_node", "to_node"]).to_numpy().tolist() == [
        ["a", "capacity", 10, 25],
        ["a", "toll", 0, 2],
        ["d", "access for truck", "open", "closed"],
        ["e", "added", None, None],
        ["b", "removed", None, None],
    ]
    assert comparison.links["changed"].tolist() == [
        "capacity, toll",
        "",
        "access for truck",
        "",
        "",
    ]


def test_changed_turns_are_listed_and_their_time_is_counted():
    network, demand = build(ROWS[:3], zones=2, alpha=0.0), trips(2, {(1, 2): 40})
    turned = network.replace(turn_links=torch.tensor([[0, 1], [0, 2]]), turn_penalty=[2, torch.inf])
    comparison = teq.compare(teq.assign(network, demand), teq.assign(turned, demand))
    assert comparison.turns.to_numpy().tolist() == [[1, 2, 3, 0, 2], [1, 3, 3, 0, torch.inf]]
    assert comparison.totals.loc["total_time", "change"] == pytest.approx(40 * 3)
    assert comparison.benefit == pytest.approx(-40 * 3)
    assert comparison.road_types["time_change"].to_dict() == pytest.approx(
        {"all": 40, "(turns)": 80}
    )


def test_time_distance_and_delay_are_given_by_road_type():
    rows, demand = [(1, 3, 2, 10, 1, 1), (3, 2, 3, 10, 1, 1)], trips(2, {(1, 2): 20})
    base = build(rows, zones=2, link_type=("street", "ring"), length=[1, 4])
    scheme = base.replace(capacity=[10, 20])
    table = teq.compare(teq.assign(base, demand), teq.assign(scheme, demand)).road_types
    assert table.loc["ring"].tolist() == pytest.approx([180, 120, -60, 80, 80, 0, 120, 60, -60])
    assert table.loc["street"].tolist() == pytest.approx([120, 120, 0, 20, 20, 0, 80, 80, 0])


@pytest.mark.parametrize("gap", [1e-3, 1e-6])
def test_the_flow_error_covers_two_solves_of_one_problem_but_not_a_scheme(gap):
    network, demand = city()
    exact, rough = teq.assign(network, demand, gap=1e-12), teq.assign(network, demand, gap=gap)
    links = teq.compare(exact, rough).links
    assert links["flow_change"].abs().max() > 0
    assert (links["flow_change"].abs() <= links["flow_error"]).all()
    busiest = int((exact.flows / network.capacity).argmax())
    wider = network.capacity.index_fill(0, torch.tensor(busiest), 1e5)
    scheme = teq.assign(network.replace(capacity=wider), demand, gap=gap / 10)
    row = teq.compare(exact, scheme).links.iloc[busiest]
    assert row["flow_change"] > row["flow_error"]
