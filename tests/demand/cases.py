"""Every demand model, on some trips."""

import torch

from torcheq.demand import Elastic, Gravity, Modes

NAMES = ["prior", "rows", "columns", "elastic", "modes", "modes-gravity", "modes-elastic"]


def parts(trips, cost=10.0):
    """Tensors for all models, whose costs are about ``cost``."""
    generator = torch.Generator().manual_seed(1)

    def near(value):
        return value * (0.5 + torch.rand(trips.shape, generator=generator, dtype=torch.float64))

    sizes = {"gamma": 0.9 * cost, "mode_gamma": 0.5 * cost}
    return {
        "trips": trips,
        "prior": near(1.0),
        "pair_costs": near(cost / 3),
        "costs": near(cost),
        "transit": near(2 * cost),
        "walk": near(3 * cost),
        **{name: torch.tensor(x, dtype=torch.float64) for name, x in sizes.items()},
    }


def model(name, x):
    """One of ``NAMES``, from such parts."""
    if name.startswith("modes"):
        inner = {"modes": None, "modes-gravity": "prior", "modes-elastic": "elastic"}[name]
        others = {k: x[k] for k in (["transit"] if inner else ["transit", "walk"])}
        return Modes(model(inner, x) if inner else x["trips"], others, x["mode_gamma"])
    if name == "elastic":
        return Elastic(x["trips"], x["costs"], x["gamma"])
    departures = None if name == "columns" else x["trips"].sum(-1)
    arrivals = None if name == "rows" else x["trips"].sum(-2)
    return Gravity(departures, arrivals, x["gamma"], x["prior"], x["pair_costs"])
