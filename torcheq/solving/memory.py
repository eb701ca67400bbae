"""Refusing at once a problem that cannot fit in memory."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from pathlib import Path

from ..errors import InputError
from ..problem import Problem

# Bytes for each class: the matrices for each pair of zones, and the routes for each pair with
# trips. Long routes, and many that tie, take more.
FIXED_BYTES, ELASTIC_BYTES, ROUTE_BYTES = 48, 120, 280
SLIGHT_BYTES = 2**24  # so little is not worth asking the system about


def estimate(fixed: int, elastic: int, routed: float) -> float:
    """The bytes for so many entries of matrices that are fixed, that respond, and with routes."""
    return FIXED_BYTES * fixed + ELASTIC_BYTES * elastic + ROUTE_BYTES * routed


def require_memory(problem: Problem, keeps_routes: bool) -> None:
    zones, models = problem.network.num_zones, problem.models
    matrix = len(problem.origins.rows) * zones
    entries = matrix * (len(models) + sum(model.off_road for model in models))
    sizes, length = (0, entries) if problem.elastic else (entries, 0), float(keeps_routes)
    if expanded := problem.network._expanded:  # a turn link may follow every link of a route
        length *= min(problem.network.num_links / expanded[1].num_links, 2)
    needed = estimate(*sizes, length * matrix * len(models))
    limit = memory_limit() if needed > SLIGHT_BYTES else math.inf
    if estimate(*sizes, 0) <= limit < needed:  # counting the pairs with trips is worth it
        pairs = sum(int(model.support.sum((-2, -1)).max()) for model in models)
        needed = estimate(*sizes, length * pairs)
    if needed > limit:
        raise InputError(
            f"This problem, with {zones:,} zones, needs about {needed / 1e9:,.1f} GB of memory, "
            f"but only {limit / 1e9:,.1f} GB can be had. Merge zones, or use a larger machine."
        )


def memory_limit() -> float:
    """The least of the machine's memory, its container's and this process's, where known."""
    limits = [math.inf]
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its size, then the physical memory
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        limits.append(status[1])
    with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for file in _cgroup_files():
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


@functools.cache
def _cgroup_files() -> list[Path]:
    """Where Linux limits this process's control group and those above it, in versions 2 and 1."""
    groups = ["0::/", "0:memory:/"]  # a container sees its own group as the root
    with contextlib.suppress(OSError, ValueError):
        groups += Path("/proc/self/cgroup").read_text().splitlines()
    files = set()
    for _, controllers, group in (line.split(":", 2) for line in groups):
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"), name)
            files |= {Path("/sys/fs/cgroup", controllers, above, name) for above in own.parents}
    return [*filter(os.path.exists, files)]
