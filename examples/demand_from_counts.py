"""Which trips explain the traffic that was counted?

An old matrix is too small and wrong in its details. Counts on a third of the roads correct it, and
the roads that were not counted show whether the correction is real.
"""

import matplotlib.pyplot as plt
import torch

import torcheq as teq

torch.manual_seed(0)
network, truth = teq.datasets.city(size=12)
flows = teq.assign(network, truth).flows
roads = ~(network.closed[network.tail] | network.closed[network.head])  # not the zones' connectors
counted = roads & (torch.rand(network.num_links) < 1 / 3)
counts = flows.where(counted, torch.nan)  # or teq.read_counts("counts.csv", network)
prior = 0.7 * truth * torch.empty_like(truth).log_normal_(0, 0.5)

fit = teq.estimate(network, prior, counts)

for name, links in ("counted", counted), ("other", roads & ~counted):
    before = (fit.prior.flows - flows)[links].square().mean().sqrt()
    after = (fit.result.flows - flows)[links].square().mean().sqrt()
    print(f"RMSE on {name} roads: {before:.0f} before, {after:.0f} after")
print(
    f"Trips: {prior.sum():,.0f} before, {fit.demand.sum():,.0f} after, {truth.sum():,.0f} in truth"
)

figure, axes = plt.subplots(1, 2, figsize=(9, 4.8), layout="constrained")
for ax, title, result in zip(axes, ("Before", "After"), (fit.prior, fit.result), strict=True):
    teq.plot.counts(result, counts, ax=ax)
    ax.set_title(title, loc="left", pad=22, weight="bold")
figure.savefig("demand_from_counts.png")
