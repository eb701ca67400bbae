"""Does a graph network carry over to new cities better with the equilibrium as its last layer?

Each day in each city has its own trips, closed streets and rain. Rain and closures slow the roads
by a law that the network must learn, though it only ever sees noisy counts on a quarter of them.
With the layer it corrects each link's time, and the equilibrium turns that into flows. Without, it
corrects the flows of an equilibrium that knows the trips and the closures, but not that law.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torcheq as teq

SCALE = 1000  # vehicles an hour


@dataclass
class Day:
    network: teq.Network  # with the day's closures
    trips: Tensor
    features: Tensor  # [links, 8]
    blind: Tensor  # the flows if nothing slowed the roads
    truth: Tensor
    counts: Tensor
    counted: Tensor  # a mask of the links
    roads: Tensor  # likewise: those that are open, and no zone's connector
    latest: teq.Equilibrium | None = None  # from which the next solve starts


def neighbours(network: teq.Network, values: Tensor) -> tuple[Tensor, Tensor]:
    """For each link, the sums of the values of the links that lead to it, and on from it."""
    zeros = values.new_zeros(network.num_nodes, *values.shape[1:])
    entering, leaving = (zeros.index_add(0, ends, values) for ends in (network.head, network.tail))
    return entering[network.tail], leaving[network.head]


def simulate(size: int, seed: int, days: int) -> list[Day]:
    """Some days of one city. They come from `replace`, so they share its graph's hierarchy."""
    city, usual_trips = teq.datasets.city(size, seed)
    roads = torch.tensor([kind != "connector" for kind in city.link_type])
    streets = torch.tensor([kind == "street" for kind in city.link_type])
    counted = roads & (torch.rand(city.num_links) < 0.25)
    places = city.coordinates[city.tail]
    speed = city.length / city.free_flow_time

    def day() -> Day:
        activity = torch.empty(2, city.num_zones).log_normal_(0, 0.2)
        trips = usual_trips * activity[0, :, None] * activity[1]
        while True:  # until no zone is cut off
            closed = streets & (torch.rand(city.num_links) < 0.05)
            network = city.replace(open_links=~closed)
            if teq.skim(network, network.length).isfinite().all():
                break
        storm = places[torch.randint(len(places), ())]
        rain = torch.exp(-(places - storm).square().sum(-1) / 2)
        closed_ahead = neighbours(city, closed.double())[1]
        delay = 1.2 * rain * speed + 0.6 * closed_ahead  # the law to be learned
        slowed = network.replace(free_flow_time=city.free_flow_time * delay.exp())
        blind, truth = (teq.assign(x, trips).flows for x in (network, slowed))
        counts = truth * (1 + 0.1 * torch.randn(city.num_links))
        columns = [rain, closed, roads, speed, city.length, roads * city.capacity / SCALE]
        features = torch.stack([*columns, blind / SCALE, blind / city.capacity], -1).float()
        return Day(network, trips, features, blind, truth, counts, counted, roads & ~closed)

    return [day() for _ in range(days)]


class GraphNetwork(nn.Module):
    """A number for each link, at first 0. In each round, links hear from those that meet them."""

    def __init__(self, features: int = 8, width: int = 24, rounds: int = 3) -> None:
        super().__init__()
        self.first = nn.Linear(features, width)
        self.last = nn.Linear(width, 1, bias=False)
        self.rounds = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(rounds))
        nn.init.zeros_(self.last.weight)

    def forward(self, day: Day) -> Tensor:
        links = self.first(day.features).relu()
        for update in self.rounds:
            before, after = neighbours(day.network, links)
            links = links + update(torch.cat([links, before / 4, after / 4], -1)).relu()
        return self.last(links)[:, 0]


class WithLayer(GraphNetwork):
    def flows(self, days: list[Day]) -> list[Tensor]:
        networks = [
            day.network.replace(free_flow_time=day.network.free_flow_time * self(day).exp())
            for day in days
        ]
        trips, starts = [day.trips for day in days], [day.latest for day in days]
        results = teq.assign(networks, trips, start=starts)
        for day, result in zip(days, results, strict=True):
            day.latest = result.detach()
        return [result.flows for result in results]


class WithoutLayer(GraphNetwork):
    def flows(self, days: list[Day]) -> list[Tensor]:
        return [(day.blind + SCALE * self(day)).relu() * day.network.open_links for day in days]


def train(model: WithLayer | WithoutLayer, days: list[Day], epochs: int) -> None:
    loader = DataLoader(days, batch_size=8, shuffle=True, collate_fn=list)
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))
    for _ in range(epochs):
        for batch in loader:
            optimizer.zero_grad()
            pairs = zip(batch, model.flows(batch), strict=True)
            errors = torch.cat([(flows - day.counts)[day.counted] for day, flows in pairs])
            (errors / SCALE).square().mean().backward()
            optimizer.step()
            schedule.step()


def on_roads(days: list[Day], flows: list[Tensor]) -> Tensor:
    return torch.cat([x[day.roads] for day, x in zip(days, flows, strict=True)])


def main(days: int = 8, epochs: int = 30) -> None:
    torch.manual_seed(0)
    sizes = [4, 5, 6, 8] * 2
    known = [day for seed, size in enumerate(sizes) for day in simulate(size, seed, days)]
    new = [day for seed, size in enumerate([7, 7, 9, 9], 100) for day in simulate(size, seed, days)]

    predicted = {"the equilibrium alone": [day.blind for day in new]}
    for name, model in ("without the layer", WithoutLayer()), ("with the layer", WithLayer()):
        train(model, known, epochs)
        with torch.no_grad():
            predicted[name] = model.flows(new)

    truth = on_roads(new, [day.truth for day in new])
    print(f"Mean flow on roads: {truth.mean():.0f}")
    figure, axes = plt.subplots(1, 3, figsize=(9.6, 3.6), sharey=True, layout="constrained")
    for ax, (name, by_day) in zip(axes, predicted.items(), strict=True):
        flows = on_roads(new, by_day)
        rmse = (flows - truth).square().mean().sqrt()
        print(f"RMSE in new cities, {name}: {rmse:.0f}")
        ax.axline((0, 0), slope=1, color="lightgrey", zorder=0)
        ax.plot(truth, flows, ".", ms=2, alpha=0.3)
        ax.set(title=f"{name.capitalize()}: RMSE {rmse:.0f}", xlabel="true flow")
    axes[0].set_ylabel("predicted flow")
    figure.suptitle("Cities that the network has not seen")
    figure.savefig("graph_network.png")


if __name__ == "__main__":
    main()
