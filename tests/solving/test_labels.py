"""Arguments that carry the user's ids are read by them."""

import numpy as np
import pandas as pd
import pytest
import torch

import torcheq as teq

NETWORK, DEMAND = teq.datasets.city(4)
ORDER = [2, 0, 3, 1]
TRIPS = pd.DataFrame(DEMAND.numpy(), NETWORK.zone_ids, NETWORK.zone_ids)
SHUFFLED = TRIPS.iloc[ORDER, ORDER[::-1]]

CALLS = {
    "assign": lambda trips: teq.assign(NETWORK, trips).flows,
    "two_stage": lambda trips: (
        teq.two_stage(NETWORK, trips.sum(axis=1), trips.sum(), 9, pairs=trips > trips.min()).demand
    ),
    "classes": lambda trips: teq.two_stage(NETWORK, [teq.UserClass("a", trips)], gamma=9).demand,
    "distribute": lambda trips: teq.distribute(TRIPS / 99, trips.sum(axis=1), trips.sum(), 9),
    "dual": lambda trips: teq.AssignmentDual(NETWORK, trips)(),
    "two-stage dual": lambda trips: teq.TwoStageDual(NETWORK, trips.sum(axis=1), trips.sum(), 9)(),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_order_of_labelled_zones_does_not_matter(call):
    torch.testing.assert_close(call(SHUFFLED), call(TRIPS))


def test_closed_links_may_be_one_id_or_any_kind_of_list_or_mask():
    mask, id = np.arange(NETWORK.num_links) == 30, NETWORK.link_ids[30]
    labelled = pd.Series(mask, NETWORK.link_ids).iloc[::-1]
    for given in id, {id}, torch.tensor([id]), mask, list(mask), labelled:
        result = teq.assign(NETWORK, [teq.UserClass("a", DEMAND, closed_links=given)])
        assert result.classes["a"].costs.isinf().tolist() == mask.tolist()
