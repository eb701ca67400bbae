"""DistributedDataParallel on two gloo ranks, on loopback. Run as a module, this is the second."""

import datetime
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import torcheq as teq
from tests.distributed.test_ranks import finish, start
from tests.implicit.cases import number, town

NETWORK, DEMAND = town()


def gradients(scale, wrap=lambda layer: layer):
    trips, found = scale * DEMAND, []
    ends, classes = (trips.sum(1), trips.sum(0)), [teq.UserClass("car", trips[None])]

    def capacity():
        return {"capacity": torch.nn.Parameter(NETWORK.capacity.clone()), "gap": 1e-13}

    for layer, inputs, output in [
        (teq.nn.Assignment(NETWORK, **capacity()), [trips], lambda x: x.total_time),
        (teq.nn.Assignment(NETWORK, **capacity()), [classes], lambda x: x[0].classes["car"].flows),
        (teq.nn.TwoStage(NETWORK, gamma=6.0, **capacity()), ends, lambda x: x.demand),
        (teq.nn.Distribution(gamma=torch.nn.Parameter(number(6.0))), [DEMAND, *ends], lambda x: x),
    ]:
        model = wrap(layer)
        for _ in range(3):
            model.zero_grad()
            output(model(*inputs)).square().sum().backward()
            found += [x.grad.clone() for x in model.parameters()]
    return found


def on_rank(rank, folder):
    patience = datetime.timedelta(seconds=200)
    dist.init_process_group("gloo", (folder / "store").as_uri(), patience, 2, rank)
    try:
        parallel = torch.nn.parallel.DistributedDataParallel
        return gradients(1 + rank, lambda layer: parallel(layer, static_graph=True))
    finally:
        dist.destroy_process_group()


@pytest.mark.skipif(not dist.is_available(), reason="no torch.distributed")
def test_a_static_graph_averages_the_gradients(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    other = start("-m", "tests.nn.test_static_graph", tmp_path)
    try:
        mean = [(a + b) / 2 for a, b in zip(gradients(1), gradients(2), strict=True)]
        own = on_rank(0, tmp_path)
    finally:
        print(*finish(other))
    torch.testing.assert_close([own, torch.load(tmp_path / "other.pt")], [mean, mean])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    torch.save(on_rank(1, folder), folder / "other.pt")
