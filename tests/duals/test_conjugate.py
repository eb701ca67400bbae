import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import brentq

import torcheq as teq
from tests.support import build
from torcheq.duals.conjugate import conjugate
from torcheq.problem import Congestion

POWERS = [0.3, 1.0, 2.5, 4.0, 16.0]


def links(delay, background=0.0):
    network = build([(1, 2, 3.0, 20.0, 0.5, beta) for beta in POWERS], 2, background=background)
    if delay == "conical":
        return network.replace(delay=teq.delays.Conical(), beta=network.beta + 1)
    return network


@pytest.mark.parametrize("delay", ["bpr", "conical"])
@pytest.mark.parametrize("background", [0.0, 7.0])
@pytest.mark.parametrize("system_optimum", [False, True])
def test_flow_value_and_prox_agree_with_scipy(delay, background, system_optimum):
    congestion = Congestion(links(delay, background), system_optimum)
    sigma = conjugate(congestion, trips=50.0)
    times = (sigma.lowest + 2.0).requires_grad_()
    values = sigma(times)
    (flows,) = torch.autograd.grad(values.sum(), times, create_graph=True)
    (compliance,) = torch.autograd.grad(flows.sum(), times)
    times, flows = times.detach(), flows.detach()
    torch.testing.assert_close(congestion.perceived(flows), times, rtol=1e-11, atol=0)
    rise = (sigma.flow_at(times + 1e-5) - sigma.flow_at(times - 1e-5)) / 2e-5
    torch.testing.assert_close(compliance, rise, rtol=1e-5, atol=0)

    def time(flow):
        return congestion.perceived(torch.full_like(times, flow))[3].item()

    area = quad(lambda flow: times[3].item() - time(flow), 0, flows[3].item())[0]
    assert values[3].item() == pytest.approx(area, rel=1e-8)
    flow = brentq(lambda flow: time(flow) + 0.1 * flow - times[3].item(), 0, 1e3, xtol=1e-13)
    assert sigma.prox(times, 0.1)[3].item() == pytest.approx(time(flow), rel=1e-10)


@pytest.mark.parametrize("step", np.logspace(-9, 9, 7))
@pytest.mark.parametrize("excess", [1e-6, 1.0, 1e9])
def test_the_prox_of_bpr_holds_at_every_scale(step, excess):
    congestion = Congestion(links("bpr"))
    sigma = conjugate(congestion, trips=50.0)
    point = sigma.lowest + excess
    times = sigma.prox(point, step)
    # The equation is monotone, so the root lies between times on which it has opposite signs.
    below, above = (x + step * sigma.flow_at(x) for x in (times * (1 - 1e-12), times * (1 + 1e-12)))
    assert ((below <= point) & (point <= above)).all()


def test_constant_links_and_times_below_free_flow_go_back():
    network = build([(1, 2, 3, 20, 0, 4), (1, 2, 0, 20), (1, 2, 3, torch.inf), (1, 2, 3, 20)], 2)
    sigma, times = conjugate(Congestion(network), 1.0), torch.tensor([9.0, 9, 9, 1]).double()
    assert sigma.prox(times, 1.0).tolist() == sigma.project(times).tolist() == [3, 0, 3, 3]


def test_a_hard_capacity_is_linear_in_the_queue():
    network = links("bpr", background=5.0).replace(delay=teq.delays.HardCapacity())
    sigma, times = conjugate(Congestion(network), 1.0), torch.tensor([3.0, 4, 5, 6, 7]).double()
    assert sigma(times).tolist() == [0, 15, 30, 45, 60]
    assert sigma.prox(times, 0.1).tolist() == pytest.approx([3, 3, 3.5, 4.5, 5.5])
