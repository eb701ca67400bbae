"""The sections. Each measures something and prints its tables."""

from .batches import batches, scatter
from .demand import demand
from .engine import hierarchy, logit, skims, threads
from .gradients import gradients
from .peers import congestion, peers
from .regions import metropolis, release
from .solves import scaling, solves
from .startup import startup
from .tables import tables
from .turns import turns

SECTIONS = {
    section.__name__: section
    for section in (
        *(solves, startup, peers, congestion, skims, hierarchy, logit, threads),
        *(demand, release, metropolis, scaling, gradients, batches, scatter, turns, tables),
    )
}
