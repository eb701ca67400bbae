"""A small city for demand models, and NumPy's own answers on it."""

import numpy as np
import pandas as pd
import pytest

ZONES = [1, 2, 3, 4]
ROADS = "from,to,free_flow_time,capacity,two_way\n"
ROADS += "1,2,4,90,yes\n2,3,6,70,yes\n3,4,3,80,yes\n1,4,9,60,yes\n1,3,7,50,yes\n"
TRIPS = np.array([[30.0, 80, 50, 20], [60, 25, 70, 10], [40, 30, 20, 90], [15, 0, 85, 35]])
BUS = np.array([[9.0, 8, 12, 15], [8, 9, 9, np.inf], [12, 9, 9, 6], [15, 14, 6, 9]])


def write(name, values):
    pd.DataFrame(values, ZONES, ZONES).to_csv(name)


def furness(seed, trips):
    for _ in range(500):
        seed = seed * (trips.sum(1) / seed.sum(1))[:, None]
        seed = seed * trips.sum(0) / seed.sum(0)
    return pytest.approx(seed, abs=1e-5)


def deterrence(part, gamma=8, extra=0.0):
    return np.exp(-(part.skims.numpy() + extra) / gamma)
