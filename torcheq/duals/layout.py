"""Between the shapes of a dual's tensors as its user sees them, and as a ``Problem`` has them."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor


class Layout(NamedTuple):
    """A problem has at most one batch dimension, and always one for its classes.

    Attributes:
        batch: the user's batch dimensions.
        classes: whether the user named classes, and so sees their dimension.
    """

    batch: tuple[int, ...] = ()
    classes: bool = False

    def flat(self, tensor: Tensor, dims: int) -> Tensor:
        """With the batch in one dimension. The last ``dims`` are the tensor's own."""
        if len(self.batch) < 2:
            return tensor
        given, own = tensor.shape[: tensor.dim() - dims], tensor.shape[tensor.dim() - dims :]
        whole = np.broadcast_shapes(given, self.batch)
        return tensor.expand(whole + own).flatten(len(whole) - len(self.batch), len(whole) - 1)

    def shaped(self, tensor: Tensor, dims: int) -> Tensor:
        """The inverse of :meth:`flat`."""
        return tensor if len(self.batch) < 2 else tensor.unflatten(-1 - dims, self.batch)

    def flat_classes(self, tensor: Tensor, dims: int) -> Tensor:
        """:meth:`flat`, with the classes' dimension before the last ``dims``."""
        return self.flat(tensor if self.classes else tensor.unsqueeze(-1 - dims), dims + 1)

    def shaped_classes(self, tensor: Tensor, dims: int) -> Tensor:
        """The inverse of :meth:`flat_classes`."""
        tensor = self.shaped(tensor, dims + 1)
        return tensor if self.classes else tensor.squeeze(-1 - dims)

    def holds(self, tensor: Tensor, dims: int) -> bool:
        """Whether a tensor has no more samples than the batch."""
        given = tensor.shape[: tensor.dim() - dims]
        return math.prod(np.broadcast_shapes(given, self.batch)) == math.prod(self.batch)
