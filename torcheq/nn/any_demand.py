"""The layer for any demand model."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import equilibrium
from ..autodiff import uncompiled
from ..demand import Elastic, Gravity, Modes
from ..models.any_demand import solve
from ..user_class import UserClass
from .layers import _NetworkLayer


class Equilibrium(_NetworkLayer):
    """:func:`torcheq.solve` as a layer: ``Equilibrium(network, **options)(model)``.

    It is made and called as :class:`Assignment` is. Gradients reach every tensor of the model.
    """

    @uncompiled
    def forward(
        self, model: Tensor | Gravity | Elastic | Modes | Sequence[UserClass], **overrides: Any
    ) -> equilibrium.Equilibrium:
        return self._solve(solve, model, overrides)
