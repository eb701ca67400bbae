import math

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torcheq as teq
from tests.portability import portable
from tests.support import build, random_network
from torcheq.routing.route_models import BestRoutes, LogitRoutes
from torcheq.routing.router import Router


class Count(TorchDispatchMode):
    operations = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.operations += not func.is_view
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(("model", "reads"), [(BestRoutes(), [0, 1]), (LogitRoutes(1.0), [1, 1])])
def test_the_graph_alone_fixes_the_operations_and_the_host_reads_once(model, reads):
    network, demand = random_network(0)
    router, counts = Router(network, model, "scatter"), set()
    router.at(network.free_flow_time)
    for samples, scale in ((2, 1.0), (32, 1e4)):
        costs, trips = (
            scale * network.free_flow_time.repeat(samples, 1),
            demand.repeat(samples, 1, 1),
        )
        with portable() as watch, Count() as count:
            routes = router.at(costs)
            skims, early = routes.skims, watch.reads
            routes.linearise(trips)(routes.load(trips), routes.along(costs) + skims)
        assert [early, watch.reads] == reads
        counts.add(count.operations)
    assert len(counts) == 1


@pytest.mark.parametrize("gamma", [0.0, 1.0])
@pytest.mark.parametrize("ends", [[(1, 1)], [(1, 2)], [(2, 1)], [(1, 2), (1, 2), (2, 2)]])
def test_graphs_with_hardly_a_hierarchy(ends, gamma):
    network = build([(*pair, 1, 1) for pair in ends], zones=2)
    costs = torch.ones(3, len(ends), dtype=torch.float64, requires_grad=True)
    found = []
    for engine in ("auto", "scatter"):
        skims = teq.skim(network, costs, gamma, engine=engine)
        found.append((skims, *torch.autograd.grad(skims, costs, torch.ones_like(skims))))
    assert_close(*found)


def test_more_walks_than_a_float_can_count_are_still_summed():
    # 100 ** 160 routes tie.
    network = build([(k, k + 1, 1, 1) for k in range(1, 161) for _ in range(100)], zones=2)
    network = network.replace(zone_nodes=torch.tensor([0, 160]))
    skims = teq.skim(network, network.free_flow_time, 1.0, engine="scatter")
    assert skims[0, 1] == pytest.approx(160 * (1 - math.log(100)))
