import pytest

import torcheq as teq
from tests.support import braess, build, trips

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
