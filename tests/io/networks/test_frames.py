import numpy as np
import pandas as pd
import pytest

import torcheq as teq
from tests.io.samples import LINKS, ROADS, closed_nodes, frame, refusal, roads, warned

from_frame = teq.Network.from_frame


@pytest.mark.parametrize(
    "change",
    [
        lambda links: links,
        lambda links: links.astype(float),
        lambda links: links.convert_dtypes(),
        lambda links: links.astype(object),
        lambda links: links.astype({"from_node": "category"}),
        lambda links: links.set_index(["from_node", "to_node"]),
        lambda links: links.set_axis([9, 9, 4]),
    ],
)
def test_any_dtype_or_index_will_do(change):
    network = from_frame(change(frame(LINKS)), zones=[3, 1])
    assert (roads(network), network.zone_ids, closed_nodes(network)) == (ROADS, (3, 1), [])
    assert (network.alpha.tolist(), network.beta.tolist()) == ([0.15] * 3, [4] * 3)


def test_options():
    nodes = pd.DataFrame({"node": [2, 1, 3], "x": [2.0, 1, 3], "y": 0.0})
    links = frame(LINKS).assign(toll=2.0, length=10.0)
    assert from_frame(links, [1]).fixed_cost.tolist() == [2, 2, 2]
    network = from_frame(links, [1], through_zones=False, nodes=nodes, distance_factor=0.5)
    assert (closed_nodes(network), network.fixed_cost.tolist()) == ([1], [7, 7, 7])
    assert network.coordinates[:, 0].tolist() == [1, 2, 3]


def test_no_capacity_closes_a_link_unless_its_delay_has_no_use_for_one():
    links = frame(LINKS).assign(capacity=[0, 0, 9], alpha=[0.15, 0, 0.15], lanes=0)
    network, told = warned(from_frame, links, [1])
    assert network.link_ids == (2, 3) and "row 0 have no capacity" in told


def test_ids_may_be_any_python_objects():
    ends = {"from_node": [(0, 0), "7"], "to_node": ["7", (0, 0)]}
    network = from_frame(pd.DataFrame({**ends, "capacity": 9, "time": 1}), [(0, 0), "7"])
    assert network.zone_ids == ((0, 0), "7")


def test_the_network_does_not_share_the_frames_memory():
    links = frame(LINKS)
    assert not np.shares_memory(from_frame(links, [1]).capacity.numpy(), links["capacity"])


@pytest.mark.parametrize(
    ("links", "zones", "cause"),
    [
        (frame(LINKS).assign(alpha=[1, np.nan, 1]), [1], "row 1: alpha is NaN"),
        (frame(LINKS).assign(capacity=[1, 1, -1]), [1], "row 2: link 3 (3 -> 1) has capacity -1"),
        (frame(LINKS).drop(columns="to_node"), [1], "has no column to_node"),
        (frame(LINKS).iloc[:0], [1], "is empty"),
        (frame(LINKS), [9], "zone 9 is not a node"),
        (frame(LINKS), [], "one or more node ids"),
        ([1, 2], frame(LINKS), "must be a pandas DataFrame, not list"),
    ],
)
def test_an_unusable_frame_says_why(links, zones, cause):
    assert cause in refusal(from_frame, links, zones)
