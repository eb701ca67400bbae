"""What the gradients are for."""

import pytest
import torch

import torcheq as teq
from tests.implicit.cases import leaves, number
from tests.support import braess, grid


def test_slowing_the_shortcut_helps_in_braess_paradox():
    network, demand = braess()
    (toll,) = leaves(network.toll)
    teq.assign(network.replace(toll=toll), demand, gap=1e-13).total_time.backward()
    # A toll u leaves 2 − 2u/13 trips on the shortcut, and the outer routes cost 92 − 9u/13. Of
    # the total cost, the tolls paid are no time.
    assert toll.grad[3].item() == pytest.approx(-6 * 9 / 13 - 2)

    (time,) = leaves(network.free_flow_time)
    teq.assign(network.replace(free_flow_time=time), demand).total_time.backward()
    assert time.grad[3] < 0


def test_training_recovers_gamma_alpha_and_beta():
    network, demand = grid()
    layer = teq.nn.TwoStage(network, gap=1e-10)

    def flows(logarithms):
        gamma, alpha, beta = logarithms.exp()
        return layer(demand.sum(1), demand.sum(0), gamma, alpha=alpha, beta=beta).flows

    truth = number([10.0, 0.15, 4.0])
    observed, (guess,) = flows(truth.log()), leaves(number([15.0, 0.4, 2.5]).log())
    optimizer = torch.optim.LBFGS([guess], max_iter=40, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = ((flows(guess) - observed) / 100).square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)
    torch.testing.assert_close(guess.exp(), truth, rtol=0.01, atol=0)
