import pytest
import torch

from tests.support import build
from torcheq.network.matching import match_links

ROWS = [(1, 3, 1, 10), (3, 2, 5, 10), (3, 2, 4, 10), (1, 2, 7, 10)]


def matched(order, ids, base_ids, rule="auto"):
    base = build(ROWS, zones=2, link_ids=tuple(base_ids))
    scheme = build([ROWS[k] for k in order], zones=2, link_ids=tuple(ids))
    places, rule = match_links(base, scheme, rule)
    return places.tolist(), rule


@pytest.mark.parametrize("first", [0, 1, 100])
@pytest.mark.parametrize("gone", range(3))
def test_links_that_were_numbered_afresh_are_known_by_their_ends(first, gone):
    order = [k for k in range(4) if k != gone]
    assert matched(order, range(first, first + 3), range(first, first + 4)) == (order, "nodes")


def test_ids_are_followed_as_text_through_reordering():
    ids = ["30", "20", "10", "new"]
    assert matched([2, 1, 0, 3], ids, [10, 20, 30, 40]) == ([2, 1, 0, -1], "id")


def test_an_id_with_other_ends_is_another_road_unless_ids_are_asked_for():
    assert matched([0, 3], "ab", "abcd") == ([0, 3], "nodes")
    assert matched([0, 3], "ab", "abcd", "id") == ([0, 1], "id")


def test_a_batched_network_is_matched_by_its_first_sample():
    base = build(ROWS, zones=2)
    base = base.replace(capacity=base.capacity * torch.tensor([[1.0], [2.0]]))
    assert match_links(base, build(ROWS[::-1], zones=2)).in_base.tolist() == [3, 2, 1, 0]
