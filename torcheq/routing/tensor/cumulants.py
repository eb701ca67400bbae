"""The higher derivatives of logit routes, as cumulants of sums along the walks.

If the links' costs change by u and by v, the skims' second derivative is −cov(u, v) / γ̃, over each
pair's routes. That of a link's flow is the third cumulant of u, v and its use, over γ̃².
"""

from abc import abstractmethod

from torch import Tensor

from ..blocks import Block


class LogitBlock(Block):
    """Logit routes as tables over the nodes: of sums along the walks to them, and of trips onward.

    Where ``sums`` is None, each walk counts once.
    """

    @property
    @abstractmethod
    def dispersion(self) -> Tensor:
        """γ̃, ``[samples, 1]``."""

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        mean_u, mean_v, mean_uv = map(self.at_zones, self._moments(u, v))
        return (mean_u * mean_v - mean_uv) / self.dispersion[..., None]

    def second_flows(self, demand: Tensor, u: Tensor, v: Tensor) -> Tensor:
        sums_u, sums_v, sums_uv = moments = self._moments(u, v)
        mean_u, mean_v, mean_uv = map(self.at_zones, moments)

        def onward(trips: Tensor, *earlier: tuple[Tensor, Tensor]) -> Tensor:
            return self._backward(sum((self._preceded(*x) for x in earlier), self._ending(trips)))

        plain = onward(demand)
        by_u, by_v = onward(-demand * mean_u, (plain, u)), onward(-demand * mean_v, (plain, v))
        ending = demand * (2 * mean_u * mean_v - mean_uv)
        by_both = onward(ending, (by_u, v), (by_v, u), (plain, u * v))
        # Each of u and v is collected before the link, on it, or after it.
        off_link = (sums_uv, plain), (sums_u, by_v), (sums_v, by_u), (None, by_both)
        flows = sum((self._carry(*x) for x in off_link), u * v * self._carry(None, plain))
        flows += u * (self._carry(sums_v, plain) + self._carry(None, by_v))
        flows += v * (self._carry(sums_u, plain) + self._carry(None, by_u))
        return flows / self.dispersion.square()

    def jvp(self, values: Tensor) -> Tensor:
        return self._onward(self._extended(None, values))

    def _moments(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sums of u and of v along the walks to each node, and their product."""
        sums_u, sums_v = self.jvp(u), self.jvp(v)
        added = self._extended(sums_u, v) + self._extended(sums_v, u) + self._extended(None, u * v)
        return sums_u, sums_v, self._onward(added)

    @abstractmethod
    def _extended(self, sums: Tensor | None, values: Tensor) -> Tensor:
        """The sums carried one link further, and multiplied by its value."""

    @abstractmethod
    def _preceded(self, onward: Tensor, values: Tensor) -> Tensor:
        """The transpose of :meth:`_extended`."""

    @abstractmethod
    def _onward(self, added: Tensor) -> Tensor:
        """The sums, over the walks to each node, of what is ``added`` at the nodes on the way."""

    @abstractmethod
    def _backward(self, ending: Tensor) -> Tensor:
        """The transpose of :meth:`_onward`."""

    @abstractmethod
    def _ending(self, demand: Tensor) -> Tensor:
        """The transpose of :meth:`at_zones`."""

    @abstractmethod
    def _carry(self, sums: Tensor | None, onward: Tensor) -> Tensor:
        """For each link, the sums at its tail times its weight times the trips from its head."""
