"""The link costs of a stack, made ready for the search."""

from ..jit import Ints, kernel
from ..paths.customization import Rows, customize
from ..paths.distances import Metric


@kernel
def customize_each(rows: Rows, stack: Metric, samples: Ints) -> None:
    for k in samples:
        customize(rows, Metric(stack.links[k], stack.up[k], stack.down[k]))
