"""The table of methods, and the choice among them."""

import math
from functools import partial

from ..delays.limits import user_code
from ..demand.base import DemandModel
from ..demand.fixed import Fixed
from ..demand.gravity import DoublyConstrained
from ..errors import InputError, require_choice
from ..inputs import shape_of
from ..problem import Problem
from .dual import optimizers
from .dual.minimise import minimise
from .links import feedback, frank_wolfe
from .logit import newton
from .proximal import generation as proximal
from .routes import generation
from .solver import Solver
from .stable import generation as stable

ASSIGNMENT, TWO_STAGE, OTHER_DEMAND = Fixed.kind, DoublyConstrained.kind, DemandModel.kind
BEST, LOGIT = "best routes", "logit routes"
CURVES, QUEUES, CLASSES = "delay functions", "hard capacities", "several user classes"
SHARDS = "sharded origins"

ELASTIC = {TWO_STAGE, OTHER_DEMAND}
ANY_DEMAND = {ASSIGNMENT, *ELASTIC}
PRIMAL, DUAL = {CURVES, CLASSES, SHARDS}, {BEST, LOGIT, CURVES, QUEUES, SHARDS}

# A GPU repays its fixed costs from so many samples, and so much work in all. A sample's work is its
# classes × zones × links, and a fixed part. These are estimates, from counts of operations.
FEWEST_SAMPLES, LEAST_WORK, SAMPLE_WORK = 8, 2**23, 2**14

# "auto" takes the first that handles the problem, or "proximal" where the host is to be avoided.
METHODS = {
    "routes": Solver(
        generation.solve, {*ANY_DEMAND, BEST, CURVES, CLASSES}, 5_000, on_host=True, batched=True
    ),
    "column-generation": Solver(
        stable.solve, {ASSIGNMENT, TWO_STAGE, BEST, QUEUES, CLASSES}, 500, on_host=True
    ),
    "newton": Solver(
        newton.solve, {*ANY_DEMAND, LOGIT, *PRIMAL}, newton.MAX_ITERATIONS, batched=True
    ),
    "proximal": Solver(proximal.solve, {*ANY_DEMAND, BEST, *PRIMAL}, 2_000, batched=True),
    "frank-wolfe": Solver(frank_wolfe.solve, {*ANY_DEMAND, BEST, *PRIMAL}, 100_000),
    "evans": Solver(frank_wolfe.evans, {*ELASTIC, BEST, *PRIMAL}, 100_000),
    "feedback": Solver(feedback.solve, {*ELASTIC, BEST, *PRIMAL}, 200),
    "ustm-sinkhorn": Solver(
        partial(minimise, optimizers.ustm_sinkhorn), {TWO_STAGE, *DUAL}, 20_000
    ),
    "ustm": Solver(partial(minimise, optimizers.ustm), {*ANY_DEMAND, *DUAL}, 20_000),
    "acrcd": Solver(partial(minimise, optimizers.acrcd), {TWO_STAGE, *DUAL}, 50_000),
}


def choose(problem: Problem, name: str, engine: str) -> str:
    """The name of the method to use. One that cannot solve the problem is an error."""
    require_choice("method", name, ("auto", *METHODS))
    kinds = {model.kind for model in problem.models}
    needs = [
        kinds.pop() if len(kinds) == 1 else OTHER_DEMAND,
        LOGIT if problem.routes.smooth else BEST,
        QUEUES if problem.hard_capacity else CURVES,
        *([CLASSES] if len(problem.classes) > 1 else []),
        *([SHARDS] if problem.shard is not None else []),
    ]
    able = [key for key, method in METHODS.items() if method.handles.issuperset(needs)]
    if not able:
        raise InputError(f"No method handles all of: {', '.join(needs)}.")
    if name == "auto":
        return "proximal" if "proximal" in able and _stays_on_device(problem, engine) else able[0]
    if name not in able:
        missing = " or ".join(need for need in needs if need not in METHODS[name].handles)
        raise InputError(f"Method {name!r} does not handle {missing}. Use {', '.join(able)}.")
    return name


def _stays_on_device(problem: Problem, engine: str) -> bool:
    network = problem.network
    if engine == "scatter" or network.device.type == "cpu" or user_code(network.delay):
        return engine == "scatter"
    samples = math.prod(shape_of(problem.inputs()))
    work = len(problem.classes) * network.num_zones * network.num_links + SAMPLE_WORK
    return samples >= FEWEST_SAMPLES and samples * work >= LEAST_WORK
