"""Refusing at once a problem that cannot fit in memory.

A solve holds a few matrices for each class. The default method also holds the routes, once for
classes that pay the same. In a plane, the routes from one origin to p places cover about √(p L) of
its L roads. So with P pairs from Z origins, the prefix trees and their segments grow as √(P Z L).

The constants are fitted to measured peaks, with which the benchmark's section ``memory`` compares
them. The estimate is set against the least of the machine's memory, its container's and the
process's. :func:`require_matrices` needs only the number of zones, so it comes before any matrix is
made. :func:`require_memory` follows once the problem is known.
"""

import contextlib
import ctypes
import functools
import math
from pathlib import Path

import torch

from ..errors import InputError
from ..numerics.autodiff import is_mapped
from ..numerics.pairs import EVERY_PAIR
from ..problem import Problem

# For each entry of a matrix:
FIXED_BYTES = 42
ELASTIC_BYTES = 100  # if the trips respond to cost
CLASS_BYTES = 26  # more, in every matrix but the first
LOGIT_BYTES = 100  # more, with logit routes

ROUTE_BYTES = 26  # for each pair with trips
TREE_BYTES = 36  # for each of √(P Z L)
ROUTE_SIZES = {"routes": 1.0, "proximal": 20.0}  # by method. The others keep no routes.

# As multiples of a plain solve:
SAMPLE = 0.5  # what is kept of each further sample of a batch
DERIVATIVE = 1.8
ESTIMATION = 4.5

LOADING = 2.5  # a saved result, as a multiple of its file

SLIGHT_BYTES = 2**24  # so little is not worth asking the system about


def require_matrices(
    shape: tuple[int, int], matrices: int = 1, elastic: bool = False, multiple: float = 1.0
) -> None:
    """Refuse so many matrices ``[origins, zones]`` of trips, if no solve could hold them."""
    needed = multiple * math.prod(shape) * _entry_bytes(matrices, elastic)
    refuse_above(needed, f"This problem, with {shape[1]:,} zones, needs at least")


def densified(problem: Problem) -> Problem:
    """The problem over every pair of zones, unless its matrices would not fit."""
    if problem.pairs.listed:
        require_matrices((problem.network.num_zones,) * 2, len(problem.classes))
    return problem.on(EVERY_PAIR)


def require_memory(problem: Problem, method: str, samples: int = 1, multiple: float = 1.0) -> None:
    """Refuse a problem, if that ``multiple`` of a plain solve's memory cannot be had."""
    needed = multiple * estimate(problem, method, samples, at_most=True)
    subject = f"This problem, with {problem.network.num_zones:,} zones, needs"
    with problem.origins.together():
        if needed > SLIGHT_BYTES and needed > memory_limit():
            # To count the pairs takes memory too, so the matrices must be known to fit.
            refuse_above(multiple * estimate(problem, "", samples), f"{subject} at least")
            refuse_above(multiple * estimate(problem, method, samples), f"{subject} about")


def estimate(problem: Problem, method: str, samples: int = 1, at_most: bool = False) -> float:
    """The bytes that a plain solve by a ``method`` adds to its inputs.

    It is quicker ``at_most``: as if every pair had trips, and no two classes paid the same.
    """
    models, classes = problem.models, len(problem.classes)
    entries = math.prod(problem.origins.shape)
    matrices = max(len(models), classes) + sum(model.off_road for model in models)
    needed = entries * _entry_bytes(matrices, problem.elastic)
    is_on_host = problem.network.device.type == "cpu"
    if (route_size := ROUTE_SIZES.get(method)) and (is_on_host or method == "routes"):
        counts = [entries] * classes if at_most else _pairs_by_group(problem)
        needed += route_size * sum(_route_bytes(problem, pairs) for pairs in counts)
    if is_on_host:  # or else the samples are kept on the device
        needed *= 1 + SAMPLE * (samples - 1)
    return needed + LOGIT_BYTES * entries * classes * problem.routes.smooth


def _entry_bytes(matrices: int, elastic: bool) -> float:
    return matrices * (ELASTIC_BYTES if elastic else FIXED_BYTES) + (matrices - 1) * CLASS_BYTES


def _route_bytes(problem: Problem, pairs: int) -> float:
    network = problem.network
    links = network.num_links // max(len(problem.periods), 1)
    roads = max(links - 2 * network.num_zones, 0)  # each zone has two connectors at least
    origins = min(len(problem.origins.rows), pairs)
    return ROUTE_BYTES * pairs + TREE_BYTES * math.sqrt(pairs * origins * roads)


def _pairs_by_group(problem: Problem) -> list[int]:
    """How many pairs have trips in each group of classes that pay the same."""
    groups: list[tuple[torch.Tensor, torch.Tensor]] = []
    for user, support in zip(problem.classes, problem.support.unbind(-3), strict=True):
        if is_mapped(support) or is_mapped(user.fixed_cost):
            continue
        for k, (costs, pairs) in enumerate(groups):
            if torch.equal(costs, user.fixed_cost):
                groups[k] = costs, pairs | support
                break
        else:
            groups.append((user.fixed_cost, support))
    return [int(pairs.count_nonzero((-2, -1)).max()) for _, pairs in groups]


def refuse_above(needed: float, subject: str) -> None:
    """Raise unless so many bytes can be had. The ``subject`` comes before their number."""
    if needed > SLIGHT_BYTES and needed > (limit := memory_limit()):
        raise InputError(
            f"{subject} {needed / 1e9:,.1f} GB of memory, but only {limit / 1e9:,.1f} GB can be "
            "had. Merge zones, or use a larger machine."
        )


def return_freed_memory() -> None:
    """Have glibc give up the holes that freed routes leave, which are too small for a matrix."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # on other systems
        ctypes.CDLL(None).malloc_trim(0)


def memory_limit() -> float:
    """The least of the machine's memory, its container's and this process's, in bytes."""
    import psutil  # which a small solve need not wait for

    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    for file in _cgroup_files():
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


@functools.cache
def _cgroup_files() -> list[Path]:
    """Where Linux limits this process's control group and those above it, in versions 2 and 1."""
    lines = ["0::/", "0:memory:/"]  # a container sees its own group as the root
    with contextlib.suppress(OSError, ValueError):
        lines += Path("/proc/self/cgroup").read_text().splitlines()
    files = set()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            groups = Path(group.lstrip("/"), name).parents
            files |= {Path("/sys/fs/cgroup", controllers, above, name) for above in groups}
    return [file for file in files if file.exists()]
