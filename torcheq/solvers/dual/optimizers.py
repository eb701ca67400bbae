"""The optimizers of the dual, each with its closure."""

from torch import Tensor

from ...duals.objective import Dual
from ...optim import ACRCD, USTM, Sinkhorn
from .minimise import Stepper

CUT = 1e-2  # the share of its error that a balancing leaves, so that it shrinks with USTM's steps
EXACT = 1e-14
PLAIN_SWEEPS, ACCELERATED_SWEEPS = 10, 200


def ustm(dual: Dual, seed: int) -> Stepper:
    """USTM on the whole dual: the times and any potentials move together."""
    return USTM(dual.blocks()), dual.smooth


def acrcd(dual: Dual, seed: int) -> Stepper:
    """ACRCD*: each step draws either the times or the potentials."""
    return ACRCD(dual.blocks(), seed=seed), dual.smooth


def ustm_sinkhorn(dual: Dual, seed: int) -> Stepper:
    """USTM in the times, with the potentials minimised out by Sinkhorn's method at each."""
    times, potentials = dual.blocks()
    plain, accelerated = (Sinkhorn([dict(potentials)], accelerated=x) for x in (False, True))

    def closure() -> Tensor:
        skims, wanted = dual.skims(), 0.0
        accelerated.state.clear()
        for sinkhorn in [plain] * PLAIN_SWEEPS + [accelerated] * ACCELERATED_SWEEPS:
            sinkhorn.step(lambda: dual.smooth(skims.detach()))
            wanted = wanted or max(CUT * sinkhorn.error, EXACT)
            if sinkhorn.error <= wanted:
                break
        return dual.smooth(skims)

    return USTM([times]), closure
