"""Each sample's line search finds its own least point."""

import numpy as np
import pytest

from torcheq.solvers.line_search import step_lengths

LEAST = np.array([-0.5, 0.0, 1e-9, 1e-3, 0.2, 0.7, 0.999, 1.0, 3.0])
RISING = [
    lambda x: x,
    lambda x: x**3,
    lambda x: np.sign(x) * np.abs(x) ** 0.2,
    lambda x: np.expm1(40 * x),
    lambda x: np.sign(x) * np.log1p(1e12 * np.abs(x)),
]


@pytest.mark.parametrize("rising", RISING)
def test_the_least_point_is_found_within_the_interval(rising):
    lengths = step_lengths(lambda x: rising(x) - rising(LEAST), rising(0 * LEAST) - rising(LEAST))
    np.testing.assert_allclose(lengths, LEAST.clip(0, 1), rtol=0.02)


def test_an_overflow_is_too_far():
    least = np.array([0.2, 1e-4, np.nan])
    lengths = step_lengths(lambda x: np.where(x < 2 * least, x - least, np.nan), -least)
    np.testing.assert_allclose(lengths, [0.2, 1e-4, 0.0], rtol=0.02)
