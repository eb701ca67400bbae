"""The delay functions pass autograd no NaN, on any link that the checks accept."""

import itertools

import pytest
import torch

from tests.implicit.cases import leaves
from tests.support import build
from torcheq.delays import BPR, Akcelik, ByType, Conical, Custom
from torcheq.network import link_faults
from torcheq.problem import Congestion

FIELDS = ("free_flow_time", "capacity", "alpha", "beta", "background")
DELAYS = [
    BPR(),
    Conical(),
    Akcelik(),
    Custom(lambda x: 1 + x**2),
    ByType({0: Conical(), 1: Akcelik()}),
]


@pytest.mark.parametrize("delay", DELAYS, ids=lambda delay: type(delay).__name__)
@pytest.mark.parametrize("system_optimum", [False, True])
def test_empty_and_constant_links_have_finite_derivatives(delay, system_optimum):
    choices = [(0, 2), (0, 5, torch.inf), (0, 0.5), (0, 0.3, 1, 1.5, 2, 4), (0, 3), range(3)]
    rows = [*itertools.product(*choices)]

    def network_of(rows):
        links = [(1, 2, *row[:4]) for row in rows]
        return build(links, zones=2, delay=delay, link_type=tuple(row[5] for row in rows))

    refused = {link for link, _ in link_faults(network_of(rows))}
    rows = [row for link, row in enumerate(rows) if link not in refused]
    network, flows = network_of(rows), torch.tensor([row[4] for row in rows], dtype=torch.float64)

    def evaluate(flows, *fields):
        changed = network.replace(**dict(zip(FIELDS, fields, strict=True)))
        congestion = Congestion(changed, system_optimum)
        return congestion.perceived(flows) + congestion.integral(flows)

    at = leaves(flows, *(getattr(network, name) for name in FIELDS))
    change = torch.func.jvp(evaluate, tuple(at), tuple(map(torch.ones_like, at)))[1]
    for derivative in (
        change,
        *torch.autograd.grad(evaluate(*at).sum(), at, materialize_grads=True),
    ):
        assert [rows[link] for link in (~derivative.isfinite()).nonzero()[:, 0]] == []
