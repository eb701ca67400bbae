"""Refusing at once a problem that cannot fit in memory.

For each class, a solve holds a few dense matrices over the pairs of zones, and the default method
also holds the routes of each pair that has trips. Their size is set against the least of the
machine's memory, its container's and the process's.
"""

import contextlib
import functools
import math
from pathlib import Path

from ..errors import InputError
from ..numerics.autodiff import is_mapped
from ..problem import Problem

FIXED_BYTES = 48  # for each entry of a fixed matrix
ELASTIC_BYTES = 120  # for each entry of a matrix that responds to cost
ROUTE_BYTES = 280  # for each pair with trips. Long routes, and many that tie, take more.
SLIGHT_BYTES = 2**24  # so little is not worth asking the system about


def estimate(fixed: int, elastic: int, routed: float) -> float:
    """The bytes for so many entries of matrices that are fixed, that respond, and with routes."""
    return FIXED_BYTES * fixed + ELASTIC_BYTES * elastic + ROUTE_BYTES * routed


def require_memory(problem: Problem, keeps_routes: bool) -> None:
    """Refuse a problem of which one sample would not fit."""
    network, models = problem.network, problem.models
    pairs = len(problem.origins.rows) * network.num_zones
    classes = len(problem.classes)
    entries = pairs * (max(len(models), classes) + sum(model.off_road for model in models))
    fixed, elastic = (0, entries) if problem.elastic else (entries, 0)
    route_size = 1.0 if keeps_routes else 0.0
    if network._expanded is not None:  # a turn link may follow every link of a route
        route_size *= min(network.num_links / network._expanded[1].num_links, 2)

    needed = estimate(fixed, elastic, route_size * pairs * classes)
    limit = memory_limit() if needed > SLIGHT_BYTES else math.inf
    if estimate(fixed, elastic, 0) <= limit < needed:  # it depends on how many pairs have trips
        counts = [support.sum((-2, -1)).max() for support in problem.support.unbind(-3)]
        with_trips = sum(int(count) for count in counts if not is_mapped(count))
        needed = estimate(fixed, elastic, route_size * with_trips)
    with problem.origins.together():
        if needed > limit:
            raise InputError(
                f"This problem, with {network.num_zones:,} zones, needs about "
                f"{needed / 1e9:,.1f} GB of memory, but only {limit / 1e9:,.1f} GB can be had. "
                "Merge zones, or use a larger machine."
            )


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
