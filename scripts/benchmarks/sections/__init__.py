"""The sections. Each measures something and prints its tables."""

from .batches import batches, misfit, scatter
from .demand import day, demand
from .engine import hierarchy, logit, skims, threads
from .gradients import gradients
from .memory import memory
from .peers import congestion, peers
from .projects import projects
from .regions import metropolis, ranks, release
from .solves import scaling, solves
from .sparse import sparse
from .startup import startup
from .tables import tables
from .turns import turns

_IN_ORDER = (
    solves,
    startup,
    peers,
    congestion,
    skims,
    hierarchy,
    logit,
    threads,
    demand,
    day,
    release,
    metropolis,
    ranks,
    memory,
    sparse,
    scaling,
    gradients,
    batches,
    misfit,
    scatter,
    turns,
    projects,
    tables,
)
SECTIONS = {section.__name__: section for section in _IN_ORDER}
