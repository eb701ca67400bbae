"""Does a graph network predict flows better with the equilibrium as its last layer?

Each day has its own trips, rain and roadworks. They slow the roads by a law that the network must
learn, though it only ever sees noisy counts on a quarter of them. With the layer it predicts each
link's delay, and the equilibrium turns that into flows. Without, it predicts the flows itself.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset, TensorDataset

import torcheq as teq

network, usual_trips = teq.datasets.city(size=8)
network, usual_trips = network.to(torch.float32), usual_trips.float()
tail, head, zones = network.tail, network.head, network.zone_nodes
roads = ~(network.closed[tail] | network.closed[head])  # not the zones' connectors
places = (network.coordinates - network.coordinates.mean(0)).float()
scale = network.capacity[roads].mean()


def at_nodes(values: Tensor, nodes: Tensor) -> Tensor:
    """Sums of values ``[days, items, features]``, by the node of each item."""
    sums = values.new_zeros(len(values), network.num_nodes, values.shape[-1])
    return sums.index_add(1, nodes, values)


def simulate(days: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each day's link features, trips and true flows."""
    activity = torch.empty(2, days, network.num_zones).log_normal_(0, 0.2)
    trips = usual_trips * activity[0, :, :, None] * activity[1, :, None, :]
    storm = 2 * torch.randn(days, 1, 2)
    rain = torch.exp(-(places[tail] - storm).square().sum(-1) / 4)
    works = (roads & (torch.rand(days, network.num_links) < 0.05)).float()
    speed = network.length / network.free_flow_time
    works_ahead = at_nodes(works[..., None], tail)[:, head, 0]
    delay = 0.8 * rain * speed + 0.8 * works + 0.3 * works_ahead  # the law to be learned
    slowed = network.replace(free_flow_time=network.free_flow_time * delay.exp())

    ends = at_nodes(torch.stack([trips.sum(2), trips.sum(1)], -1), zones) / scale
    size = (network.capacity / scale).log() * roads
    columns = [rain, works, speed, network.length, size, roads.float()]
    columns += [*places[tail].T, *places[head].T]
    columns += [ends[:, tail, 0], ends[:, head, 1]]  # the trips that start behind it, and end ahead
    features = torch.stack(torch.broadcast_tensors(*columns), -1)
    return features, trips, teq.assign(slowed, trips).flows


class GraphNetwork(nn.Module):
    """A number for each link. In each round, links hear from those that meet them."""

    def __init__(self, features: int, width: int = 24, rounds: int = 3) -> None:
        super().__init__()
        self.first = nn.Linear(features, width)
        self.last = nn.Linear(width, 1)
        self.rounds = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(rounds))
        nn.init.zeros_(self.last.weight)

    def forward(self, features: Tensor) -> Tensor:
        links = self.first(features).relu()
        for update in self.rounds:
            before, after = at_nodes(links, head)[:, tail], at_nodes(links, tail)[:, head]
            links = links + update(torch.cat([links, before / 4, after / 4], -1)).relu()
        return self.last(links)[..., 0]


class WithLayer(GraphNetwork):
    def __init__(self, features: int) -> None:
        super().__init__(features)
        self.layer = teq.nn.Assignment(network, gap=1e-6, damping=1e-4)
        self.earlier: dict[int, teq.Equilibrium] = {}  # each day's latest result

    def flows(self, day: Tensor, features: Tensor, trips: Tensor) -> Tensor:
        times = network.free_flow_time * self(features).exp()
        start = [self.earlier.get(number) for number in day.tolist()]
        result = self.layer(trips, free_flow_time=times, start=start)
        self.earlier.update(zip(day.tolist(), result.detach(), strict=True))
        return result.flows


class WithoutLayer(GraphNetwork):
    def flows(self, day: Tensor, features: Tensor, trips: Tensor) -> Tensor:
        return scale * nn.functional.softplus(self(features))


def train(model: WithLayer | WithoutLayer, days: Subset, counted: Tensor, epochs: int) -> None:
    loader = DataLoader(days, batch_size=8, shuffle=True)
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))
    for _ in range(epochs):
        for *inputs, counts in loader:
            optimizer.zero_grad()
            errors = (model.flows(*inputs)[:, counted] - counts) / scale
            errors.square().mean().backward()
            optimizer.step()
            schedule.step()


def main(days: int = 96, epochs: int = 60) -> None:
    torch.manual_seed(0)
    features, trips, truth = simulate(days)
    counted = roads & (torch.rand(network.num_links) < 0.25)
    counts = truth[:, counted] * (1 + 0.1 * torch.randn(days, int(counted.sum())))
    dataset = TensorDataset(torch.arange(days), features, trips, counts)
    known, new = range(2 * days // 3), slice(2 * days // 3, None)

    predicted = {"the equilibrium alone": teq.assign(network, trips[new]).flows}
    for name, kind in ("without the layer", WithoutLayer), ("with the layer", WithLayer):
        model = kind(features.shape[-1])
        train(model, Subset(dataset, known), counted, epochs)
        with torch.no_grad():
            predicted[name] = model.flows(*dataset[new][:3])

    print(f"Mean flow on roads: {truth[new][:, roads].mean():.0f}")
    figure, axes = plt.subplots(1, 3, figsize=(9.6, 3.6), sharey=True, layout="constrained")
    others = roads & ~counted
    for ax, (name, flows) in zip(axes, predicted.items(), strict=True):
        errors = flows - truth[new]
        rmse = [errors[:, links].square().mean().sqrt() for links in (counted, others)]
        print(f"RMSE on new days, {name}: {rmse[0]:.0f} on counted roads, {rmse[1]:.0f} on others")
        ax.axline((0, 0), slope=1, color="lightgrey", zorder=0)
        ax.plot(truth[new][:, others].ravel(), flows[:, others].ravel(), ".", ms=2, alpha=0.3)
        ax.set(title=f"{name.capitalize()}: RMSE {rmse[1]:.0f}", xlabel="true flow")
    axes[0].set_ylabel("predicted flow")
    figure.suptitle("New days, on roads that were never counted")
    figure.savefig("graph_network.png")


if __name__ == "__main__":
    main()
