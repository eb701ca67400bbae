import math
import sys
from importlib.util import find_spec

import pytest
import torch

import torcheq as teq
from tests.support import DEVICES, random_network
from torcheq.routing.tensor import scatter

needs_package = pytest.mark.skipif(not find_spec("torch_scatter"), reason="no torch-scatter")


@pytest.fixture(autouse=True)
def native_afterwards():
    yield
    teq.set_scatter_backend("torch")


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("backend", ["torch", pytest.param("torch-scatter", marks=needs_package)])
def test_reductions_match_dense_ones_on_empty_and_infinite_groups(backend, device):
    teq.set_scatter_backend(backend)
    values = 1000 * torch.randn(2, 7, 3, generator=torch.Generator().manual_seed(0)).double()
    index = torch.tensor([0, 3, 3, 0, 2, 3, 2], device=device)
    member = (index == torch.arange(5, device=device)[:, None])[:, :, None]
    for reduce, dense, nothing in [
        (scatter.add, torch.sum, 0.0),
        (scatter.amin, torch.amin, math.inf),
        (scatter.logsumexp, torch.logsumexp, -math.inf),
    ]:
        given = values.to(device).index_fill(1, index.new_tensor([0, 4, 6]), nothing)
        expected = dense(given[:, None].where(member, nothing), 2)
        torch.testing.assert_close(reduce(given, index, 5), expected)


@needs_package
@pytest.mark.parametrize("options", [{}, {"route_set": "efficient"}, {"max_links": 3}])
@pytest.mark.parametrize("gamma", [0.0, 1.0])
def test_both_backends_give_the_same_skims_and_flows(gamma, options):
    network, demand = random_network(0, awkward=True)
    results = []
    for backend in ("torch", "torch-scatter"):
        teq.set_scatter_backend(backend)
        costs = (network.free_flow_time + 2).requires_grad_()
        skims = teq.skim(network, costs, gamma, engine="scatter", **options)
        results.append((skims, *torch.autograd.grad(skims, costs, demand)))
    torch.testing.assert_close(*results, rtol=1e-12, atol=1e-12)


def test_a_missing_or_unknown_backend_is_an_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_scatter", None)
    with pytest.raises(teq.InputError, match="conda install"):
        teq.set_scatter_backend("torch-scatter")
    with pytest.raises(teq.InputError, match="must be"):
        teq.set_scatter_backend("pyg")
