import numpy as np
import pytest
import torch

from torcheq.solvers.line_search import step_lengths

LEAST = torch.tensor([-0.5, 0.0, 1e-9, 1e-3, 0.2, 0.7, 1.0, 3.0], dtype=torch.float64)


@pytest.mark.parametrize("least", [-1, 1e-9, 0.3, 2])
def test_the_least_point_within_the_bounds(least):
    (step,) = step_lengths(lambda x: x**3 - least**3, np.array([-(least**3.0)]), tolerance=1e-6)
    assert step == pytest.approx(min(max(least, 0), 1), rel=1e-5, abs=0)


def test_a_step_stops_short_of_an_overflow():
    (step,) = step_lengths(lambda x: np.where(x < 0.4, x - 0.2, np.nan), np.array([-0.2]))
    assert step == pytest.approx(0.2, rel=1e-2)


def test_tensors_keep_their_shape():
    least = LEAST.view(-1, 1, 1)
    lengths = step_lengths(lambda x: x.sqrt() - least.sign() * least.abs().sqrt(), -least)
    torch.testing.assert_close(lengths, least.clamp(0, 1), rtol=0.02, atol=0)


@pytest.mark.parametrize("steepness", [0.0, 1e3, 1e9])
def test_a_flat_enough_trial_is_the_last(steepness):
    trials = []

    def kinked(lengths):
        trials.append(lengths)
        return lengths - LEAST + steepness * (lengths - LEAST.clamp(min=0)).clamp(min=0)

    lengths = step_lengths(kinked, -LEAST, flatness=0.1)
    assert torch.equal(trials[-1], lengths)
    assert len(trials) <= 25
    inside = (LEAST > 0) & (LEAST < 1)
    assert (kinked(lengths).abs() <= 0.1 * LEAST)[inside].all()
    assert lengths[~inside].tolist() == [0.0, 0.0, 1.0, 1.0]


def test_a_slope_that_jumps_ends_just_before_the_jump():
    trials = []

    def jumping(lengths):
        trials.append(lengths)
        return np.where(lengths < 0.3, -1.0, 1.0)

    (length,) = step_lengths(jumping, np.array([-1.0]), flatness=0.1)
    assert 0.299 < length < 0.3
    assert trials[-1] == length
