"""How does delay grow with traffic, if only flows were ever measured?

Drivers leave a road as it slows, so flows betray the delay function. Here it also depends on a
feature of each link and day: whether its kerb is parked on. A small neural network learns it
through the equilibrium, from four days' counts, and never sees a travel time. Few links carry over
twice their capacity, so beyond that the curves are a guess.
"""

import matplotlib.pyplot as plt
import torch
from torch.nn.functional import softplus

import torcheq as teq


class Slowdown(torch.nn.Module):
    """Time over free-flow time. It is 1 on an empty road, and positive weights make it rise."""

    def __init__(self, units: int = 8) -> None:
        super().__init__()
        self.bias = torch.nn.Parameter(-torch.linspace(0, 8, units))
        self.log_inner = torch.nn.Parameter(torch.full([units], 1.5))
        self.log_outer = torch.nn.Linear(1, units)  # the features set the outer weights
        torch.nn.init.zeros_(self.log_outer.weight)
        torch.nn.init.constant_(self.log_outer.bias, -3.0)

    def forward(self, load: torch.Tensor, features: torch.Tensor) -> torch.Tensor:
        hidden = softplus(load[..., None] * self.log_inner.exp() + self.bias) - softplus(self.bias)
        return 1 + (hidden * self.log_outer(features).exp()).sum(-1)


def true_slowdown(load: torch.Tensor, features: torch.Tensor) -> torch.Tensor:
    parked = features[..., 0]
    return 1 + 0.1 * load + 0.6 * 2**parked * load**3


torch.manual_seed(0)
network, demand = teq.datasets.city(size=6)
days = torch.linspace(0.6, 1.2, 4)[:, None, None] * demand  # a batch of four
parked = torch.randint(2, (4, network.num_links, 1)).double()  # [days, links, features]
truth = teq.delays.Custom(true_slowdown, features=parked)
observed = teq.assign(network.replace(delay=truth), days).flows

slowdown = Slowdown().double()
layer = teq.nn.Assignment(network.replace(delay=teq.delays.Custom(slowdown, features=parked)))
optimizer = torch.optim.LBFGS(layer.parameters(), max_iter=40, line_search_fn="strong_wolfe")


def mean_squared_error() -> torch.Tensor:
    optimizer.zero_grad()
    loss = (layer(days).flows - observed).square().mean()
    loss.backward()
    return loss


load = torch.linspace(0, 3, 100, dtype=torch.float64)
kerbs = torch.tensor([0.0, 1.0], dtype=torch.float64)[:, None, None]  # clear, and parked on
first_guess = slowdown(load, kerbs[0]).detach()
before = optimizer.step(mean_squared_error).item()
after = mean_squared_error().item()
learned, true = slowdown(load, kerbs).detach(), true_slowdown(load, kerbs)

print(f"RMSE of the flows: {before**0.5:.1f} before, {after**0.5:.1f} after")
errors = (learned / true - 1).abs()
print(f"Largest error in time, up to twice the capacity: {errors[:, load <= 2].max():.1%}")

figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
ax.plot(load, true.T, color="lightgrey", lw=6, label=["truth", "_"])
ax.plot(load, first_guess, color="grey", ls="dotted", label="before training")
ax.plot(load, learned.T, label=["learned, kerb clear", "learned, kerb parked on"])
seen = (observed / network.capacity).flatten()
ax.plot(seen, torch.full_like(seen, -1), "k|", alpha=0.4, label="observed loads")
ax.set(title="A learned delay function", xlabel="flow / capacity", ylabel="time / free-flow time")
ax.legend(frameon=False)
figure.savefig("learned_delay.png")
