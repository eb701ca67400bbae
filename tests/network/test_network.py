"""Arrays and tables of every kind, as a network's fields and as arguments."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse import csr_array

import torcheq as teq
from tests.support import nine_nodes
from torcheq.numerics.inputs import as_floats, by_label

NETWORK, DEMAND = nine_nodes()
VALUES = np.array([[1.0, 0.0], [3.0, 4.0]])


@pytest.mark.parametrize(
    "value",
    [
        VALUES[::-1].copy()[::-1],
        VALUES.astype(">f4"),
        pd.DataFrame(VALUES).convert_dtypes(),
        csr_array(VALUES),
        torch.tensor(VALUES).to_sparse(),
    ],
    ids=["reversed view", "big-endian", "nullable", "scipy", "sparse tensor"],
)
def test_any_array_of_numbers_will_do(value):
    assert as_floats("demand", value).tolist() == VALUES.tolist()


def test_a_series_over_links_is_read_by_its_labels(tmp_path):
    capacity = pd.Series(NETWORK.capacity.numpy(), NETWORK.link_ids).sort_values()
    assert torch.equal(NETWORK.replace(capacity=capacity).capacity, NETWORK.capacity)
    assert torch.equal(teq.skim(NETWORK, capacity), teq.skim(NETWORK, NETWORK.capacity))
    teq.assign(NETWORK, DEMAND).save(tmp_path, columns={"room": capacity})
    assert pd.read_csv(tmp_path / "links.csv").room.tolist() == NETWORK.capacity.tolist()


def test_each_axis_follows_its_own_labels_however_they_are_spelled():
    frame = pd.DataFrame(VALUES, index=[9.0, 7.0], columns=["7", "9"])
    assert by_label(frame, (7, 9)).to_numpy().tolist() == [[3, 4], [1, 0]]


@pytest.mark.parametrize("index", [None, [5, 0], [0, 0]])
def test_an_index_that_is_not_the_ids_is_read_by_position(index):
    assert by_label(pd.Series([10, 20], index), (1, 0)).tolist() == [10, 20]


def test_a_network_cannot_be_rounded_to_integers():
    with pytest.raises(teq.InputError, match="floating-point"):
        NETWORK.to(torch.int64)


@pytest.mark.parametrize("function", [lambda x: 1 - x, lambda x: x - 1, torch.log])
def test_a_custom_delay_that_falls_or_is_negative(function):
    with pytest.raises(teq.InputError, match=r"link 1 .* has a custom delay"):
        teq.assign(NETWORK.replace(delay=teq.delays.Custom(function)), DEMAND)
