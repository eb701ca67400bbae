"""The multiplier of each link, at which a logit loading of tied routes gives the link flows.

Among route flows with the link flows f, those of greatest entropy give a route the share
exp(Σ λ) / Z of its pair's trips, where the sum runs over its links. The multipliers λ minimise the
dual,

    D(λ) = Σ trips × ln Z(λ) − f·λ,

whose gradient is the loading less f, and whose Hessian J is the loading's Jacobian.

Most arcs have no alternative, so the problem is first made small. ``Ties`` keeps the arcs on which
an origin's routes part and meet again, and ``Nests`` merges the choices that origins have in
common. Newton's method then runs on those, with conjugate gradients for its steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from ..kernels import nests as kernels
from ..kernels.jit import Floats, Indices, Ints
from ..numerics.deferred import lapack, sparse, sparse_linalg
from ..numerics.linalg import solve_symmetric
from ..numerics.threads import check_interrupt
from .bushes import Bushes, joined, unordered

FINEST_ERROR = 1e-12  # on a link, over the greatest flow
MANY_WAYS = 5000  # up to so many, the fit goes on to that error whatever the gap
SMALLEST_SIZE = 1e-6  # that a link's error is measured against, over the greatest flow

# Newton's method.
FIRST_PENALTY = 1e-2  # on the multipliers' squares, over the links' sizes
PENALTY_FALL = 100
LAST_PENALTY = 1e-15
MOST_STEPS = 120
MOST_HALVINGS = 40  # of a step
FORCING = 0.1  # the residual of a step's linear system, over the gradient

# Linear systems.
MOST_PRODUCTS = 100  # for a Newton step
STALE_PRODUCTS = 25  # after which a preconditioner from an earlier step is made anew
LEAST_RIDGE = 1e-12  # over the diagonal
MOST_DENSE_WORK = 4e6  # multiplications in a dense product
DERIVATIVE_RIDGE = 1e-11  # over the links' sizes
DERIVATIVE_TOLERANCE = 1e-11
MOST_DERIVATIVE_PRODUCTS = 2_000
WORST_DERIVATIVE_ERROR = 1e-4  # a true residual above this, over the right-hand side, is an error

Map = Callable[[Floats], Floats]


def fit(ties: Ties, prior: Floats, flows: Floats, accuracy: float, feasible: bool) -> TieLoading:
    """The loading that comes closest to the ``flows`` of the first links. The rest are free.

    Args:
        prior: each arc's log-weight, to which the multipliers are added.
        accuracy: the error that will do where there are many ways, over the greatest flow.
        feasible: whether some loading is known to give the flows. If not, the search also ends
            when it stalls.
    """
    bushes = ties.bushes
    held = np.where(bushes.link < len(flows), bushes.link, bushes.num_links)
    nests = Nests.of(replace(bushes, link=held.astype(bushes.link.dtype)), ties.demand, prior)
    wanted = flows[nests.links] - ties.settled.sum(0)[nests.links]
    size = sizes(flows)[nests.links]
    if len(nests.prior) <= MANY_WAYS:
        accuracy = FINEST_ERROR
    found = _newton(nests, wanted, size, accuracy * flows.max(initial=0.0), feasible)
    return TieLoading(ties, prior, found, size)


def sizes(flows: Floats) -> Floats:
    """What a link's error is measured against."""
    return flows + SMALLEST_SIZE * flows.max(initial=0.0)


def _newton(
    nests: Nests, wanted: Floats, size: Floats, enough: float, feasible: bool
) -> NestLoading:
    """Minimise D(λ) + ½ Σ ridge λ², and return the point whose flows are closest to those wanted.

    The ridge keeps the multipliers finite where a way must be empty. It falls each time that the
    error is mostly its own doing.
    """
    best = point = NestLoading(nests, np.zeros(len(wanted)))
    penalty = FIRST_PENALTY
    ridge = penalty * size
    inverse: Map | None = None
    errors: list[float] = []  # at each fall of the ridge

    def error(point: NestLoading) -> float:
        return float(abs(point.flows - wanted).max(initial=0.0))

    def terms(point: NestLoading) -> Floats:
        """The objective's terms, so that a small change in it is not lost in rounding their sum."""
        of_links = point.multipliers * (ridge * point.multipliers / 2 - wanted)
        return np.concatenate([point.terms, of_links])

    for _ in range(MOST_STEPS):
        if error(best) <= enough:
            break
        pull = ridge * point.multipliers
        if abs(point.flows - wanted + pull).max() <= abs(pull).max() / 2:
            errors.append(error(best))
            stalled = not feasible and len(errors) > 2 and errors[-1] > errors[-3] / 2
            if stalled or penalty <= LAST_PENALTY:
                break
            penalty /= PENALTY_FALL
            ridge = ridge / PENALTY_FALL
            inverse = None

        # A direction that stops short is still one of descent, and the line search tests it.
        gradient = point.flows - wanted + ridge * point.multipliers
        solve = partial(solve_symmetric, point.hessian(ridge), -gradient, FORCING, verify=False)
        step = None if inverse is None else solve(precondition=inverse, max_steps=STALE_PRODUCTS)
        if step is None or not step.converged:
            inverse = preconditioner(point, ridge)
            step = solve(precondition=inverse, max_steps=MOST_PRODUCTS)

        before = terms(point)
        rounding = 1e-15 * abs(before).sum()
        slope = gradient @ step.solution
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            trial = NestLoading(nests, point.multipliers + length * step.solution)
            if (terms(trial) - before).sum() <= length * slope / 4 + rounding:  # Armijo's test
                break
        else:
            break
        point = trial
        best = min(best, trial, key=error)
        check_interrupt()
    return best


class TieLoading:
    """The tied arcs at some multipliers, with the arcs' ``prior`` log-weights added to those.

    Attributes:
        multipliers: each link's. It is 0 for a link on which no routes tie.
        shares, arc_flows: each tied arc's.
        arriving: the trips that reach each node by those arcs.
    """

    def __init__(self, ties: Ties, prior: Floats, nested: NestLoading, size: Floats) -> None:
        self.bushes = ties.bushes
        self.nested = nested
        self._ridge = DERIVATIVE_RIDGE * size
        self.multipliers = self._on_links(nested.multipliers)
        self.shares = self.bushes.logit(prior + self.bushes.on_arcs(self.multipliers))
        self.arc_flows = self.bushes.load(self.shares, ties.demand)
        self.arriving = self.bushes.arriving(self.arc_flows)

    def shift(self, d_weights: Floats) -> Floats:
        """How the arcs' flows change with their log-weights. The map is symmetric."""
        return self.bushes.shift(self.shares, self.arriving, d_weights)

    def multiplier_change(self, d_flows: Floats) -> Floats:
        """The change in the multipliers that gives a change in the link flows: J⁻¹ d_flows.

        J is singular, so a slight ridge takes up the part of the change that no rerouting can give.
        """
        if not np.isfinite(d_flows).all():
            return np.full_like(d_flows, np.nan)
        nested = self.nested
        found = solve_symmetric(
            nested.hessian(self._ridge),
            d_flows[nested.nests.links],
            DERIVATIVE_TOLERANCE,
            max_steps=MOST_DERIVATIVE_PRODUCTS,
            precondition=self._inverse,
        )
        # That part leaves vast multipliers, whose rounding shows in the residual.
        if not found.error <= WORST_DERIVATIVE_ERROR:
            raise ConvergenceError(
                "The derivative of the split among tied routes was not found: its linear system "
                f"has a residual of {found.error:.1e}. Solve to a smaller gap, or use the total "
                "flows and the skims of cost."
            )
        return self._on_links(found.solution)

    @cached_property
    def _inverse(self) -> Map:
        return preconditioner(self.nested, self._ridge)

    def _on_links(self, values: Floats) -> Floats:
        return np.bincount(self.nested.nests.links, values, self.bushes.num_links).astype(float)


# The small part of all origins' routes on which a choice is left to make.


class BlockTies(NamedTuple):
    """One block's part of :class:`Ties`. ``arcs`` are their places among the block's."""

    bushes: Bushes
    demand: Floats
    excess: Floats
    arcs: Indices


def ties_among(
    bushes: Bushes, shares: Floats, demand: Floats, excess: Floats
) -> tuple[BlockTies, Floats]:
    """A block's arcs on which these trips' routes part and meet, and the others' link flows."""
    flows = bushes.load(shares, demand)
    kept = bushes.alternatives(shares, flows > 0)
    arcs = bushes.only(kept)
    present = arcs.entered.copy()
    present[arcs.tail] = True
    number = present.cumsum() - 1
    nodes = int(present.sum())
    tail, head = number[arcs.tail], number[arcs.head]
    # As seen from the tied arcs, trips end wherever more flow enters a node than leaves it.
    ending = np.bincount(head, flows[kept], nodes) - np.bincount(tail, flows[kept], nodes)
    tied = unordered(tail, head, arcs.link, np.arange(nodes), nodes, arcs.num_links)
    settled = bushes.on_links(flows * ~kept)
    places = np.flatnonzero(kept).astype(np.uint32)
    return BlockTies(tied, ending.clip(min=0.0), excess[kept], places), settled


@dataclass(frozen=True, eq=False)
class Ties:
    """The arcs on which an origin's routes part and meet again.

    Attributes:
        demand: the trips that leave these arcs at each node.
        excess, user_class: each arc's reduced cost, and its class.
        settled: the flows of all other arcs, ``[classes, links]``.
        places: for each class and block, where these arcs are among all of the block's.
    """

    bushes: Bushes
    demand: Floats
    excess: Floats
    user_class: Indices
    settled: Floats
    places: list[list[Indices]]

    @classmethod
    def of(cls, classes: list[list[BlockTies]], settled: Floats) -> Ties:
        parts = [part for blocks in classes for part in blocks]
        counts = [sum(len(part.arcs) for part in blocks) for blocks in classes]
        return cls(
            joined([part.bushes for part in parts]),
            np.concatenate([part.demand for part in parts]),
            np.concatenate([part.excess for part in parts]),
            np.repeat(np.arange(len(classes), dtype=np.uint32), counts),
            settled,
            [[part.arcs for part in blocks] for blocks in classes],
        )

    @property
    def size(self) -> int:
        return len(self.user_class)

    @property
    def shared(self) -> bool:
        """Whether the choices of two classes bear on one link."""
        return bool(((self.by_class(np.ones(self.size)) > 0).sum(0) > 1).any())

    @property
    def slots(self) -> Ints:
        """Each arc's place in ``[classes, links + 1]``, flattened."""
        return self.user_class.astype(int) * (self.bushes.num_links + 1) + self.bushes.link

    def by_class(self, flows: Floats) -> Floats:
        """The arcs' flows as ``[classes, links]``."""
        classes, links = self.settled.shape
        sums = np.bincount(self.slots, flows, classes * (links + 1)).astype(float)
        return sums.reshape(classes, -1)[:, :-1]


# The distinct choices that trips make, whichever origin and class they are of.


@dataclass(frozen=True, eq=False)
class Nests:
    """Where routes meet, trips choose a way from the last node that all routes there pass.

    A way consists of links and of other such choices. What is chosen depends on nothing outside, so
    all origins that have the same ways share one choice, and a large city has few.

    Attributes:
        links: those that have a part in it. They are the first items, and then comes no link.
        prior: the weight of each way's own links.
        demand: the trips that take each item whatever they choose.
        longest: a bound on the number of links along a way.
    """

    ways: kernels.Ways
    links: Ints
    prior: Floats
    demand: Floats
    longest: int

    @classmethod
    def of(cls, bushes: Bushes, demand: Floats, weights: Floats) -> Nests:
        """For the trips that end at each node, and the arcs' weights."""
        tail, head, size = bushes.tail, bushes.head, bushes.num_nodes
        present = np.append(bushes.on_links(np.ones(len(tail))) > 0, True)
        links = np.flatnonzero(present)
        link = (present.cumsum() - 1).astype(np.uint32)[bushes.link]
        tree = kernels.Dominators(*(np.full(n, -1, np.int32) for n in (size, size, len(tail))))
        demand = demand.copy()
        kernels.dominate(tail, head, tree, demand)

        # A node where routes meet is a choice. Those with equal keys are one, which the first
        # stands for.
        entering = np.bincount(head, minlength=size).astype(np.int32)
        meetings = head[np.sort(tree.last[entering > 1])].astype(int)
        keys = np.zeros(size, np.uint64)
        kernels.identify(tail, head, bushes.link, weights, tree, keys)
        _, first, same = np.unique(keys[meetings], return_index=True, return_inverse=True)
        nodes = meetings[np.sort(first)]
        items = np.full(size, -1, np.int32)
        items[meetings] = len(links) + first.argsort().argsort()[same]

        first_way = np.append(0, entering[nodes].cumsum())
        first_item = np.empty(first_way[-1] + 1, int)
        prior = np.empty(first_way[-1])
        count = 0
        for _ in range(2):  # the first pass only counts
            ways = kernels.Ways(first_way, first_item, np.empty(count, np.uint32))
            count = kernels.list_ways(tail, link, weights, tree, nodes, items, ways, prior)

        # The trips below a node take its item: its choice, or else the one link into it.
        items[entering == 1] = link[tree.last[entering == 1]]
        trips = np.bincount(items + 1, demand, len(links) + len(nodes) + 1)[1:].astype(float)
        return cls(ways, links[:-1], prior, trips, len(tail))

    def on_items(self, values: Floats) -> Floats:
        """The links' values, and room for the choices'."""
        room = np.zeros(len(self.demand))
        room[: len(values)] = values
        return room

    @cached_property
    def keys(self) -> Floats:
        """For the links, whole numbers whose sums are exact and tell sets of them apart."""
        return np.random.default_rng(0).integers(2**42, size=len(self.links)).astype(float)


class NestLoading:
    """The logit loading of some nests, at a multiplier for each of their links.

    Attributes:
        shares, way_flows: each way's.
        flows: each link's.
        terms: each item's trips times its value, which add up to Σ trips × ln Z.
    """

    def __init__(self, nests: Nests, multipliers: Floats) -> None:
        self.nests = nests
        self.multipliers = multipliers
        links = len(multipliers)
        values = nests.on_items(multipliers)
        through = nests.demand.copy()
        self.shares = np.empty(len(nests.prior))
        self.way_flows = np.empty(len(nests.prior))
        kernels.load(nests.ways, nests.prior, values, through, self.shares, self.way_flows)
        self.flows = through[:links]
        self.terms = nests.demand * values

    def shift(self, d_multipliers: Floats) -> Floats:
        """How the links' flows change with their multipliers."""
        values = self.nests.on_items(d_multipliers)
        change = np.zeros(len(self.nests.demand))
        kernels.shift(self.nests.ways, self.shares, self.way_flows, values, change)
        return change[: len(d_multipliers)]

    def hessian(self, ridge: Floats) -> Map:
        """The product with J + ridge."""
        return lambda change: self.shift(change) + ridge * change

    def cycles(self) -> tuple[Floats, Ints, Ints]:
        """Rows over the links, in CSR form, whose squares add up to nearly that Jacobian.

        Each is a way less the busiest of its choice. It is exact if no choice bears on another.
        """
        nests = self.nests
        ways = self.nests.ways
        links = len(self.multipliers)
        busiest = np.empty(len(ways.first_way) - 1, int)
        keys = np.empty(len(self.shares))
        kernels.compare(ways, self.shares, nests.on_items(nests.keys), busiest, keys)
        others = np.flatnonzero((keys != 0) & (self.way_flows > 0))
        # Differences with the same links, up to their sign, make one row with the variance of all.
        _, one, same = np.unique(abs(keys[others]), return_index=True, return_inverse=True)
        variance = np.bincount(same, (self.way_flows * (1 - self.shares))[others], len(one))
        choices = ways.first_way.searchsorted(others[one], "right") - 1
        pairs = np.stack([others[one], busiest[choices]], 1)
        first = np.empty(len(one) + 1, int)
        count = 0
        longest = nests.longest
        for _ in range(2):  # the first pass only counts
            found = np.empty(count, int)
            signs = np.empty(count)
            count = kernels.differences(ways, busiest, links, longest, pairs, first, found, signs)
        return signs * np.sqrt(variance).repeat(np.diff(first)), found, first


# Preconditioners.


def preconditioner(point: NestLoading, ridge: Floats) -> Map:
    """Nearly (J + ridge)⁻¹: it is (CᵀC + ridge)⁻¹, where C has the rows of ``point.cycles``.

    Either CᵀC or CCᵀ is factored, whichever is less work. It is only ever a preconditioner, so
    conjugate gradients check what it gives.
    """
    values, links, first = point.cycles()
    shape = (len(first) - 1, len(ridge))
    squares = np.bincount(links, values**2, len(ridge))
    # Rounding must not hide the ridge.
    ridge = np.maximum(ridge, LEAST_RIDGE * squares)
    if shape[0] * shape[1] * min(shape) <= MOST_DENSE_WORK:
        return _dense_inverse(values, links, first, ridge)
    rows = sparse.csr_array((values, links, first), shape)
    if (np.diff(first) ** 2.0).sum() <= (np.bincount(links) ** 2.0).sum():
        return _factored(rows.T @ rows + sparse.diags_array(ridge))
    scaled = sparse.csr_array((values / ridge[links], links, first), shape)
    solve = _factored(scaled @ rows.T + sparse.eye_array(shape[0]))
    back = scaled.T
    return lambda b: b / ridge - back @ solve(scaled @ b)  # Woodbury's identity


def _dense_inverse(values: Floats, links: Ints, first: Ints, ridge: Floats) -> Map:
    """The same with dense matrices, which is quicker for small ones."""
    rows = np.zeros((len(first) - 1, len(ridge)))
    scale = ridge**-0.5
    rows[np.arange(len(rows)).repeat(np.diff(first)), links] = values * scale[links]
    if not len(rows):
        return lambda b: b / ridge
    wide = len(rows) < len(ridge)
    matrix = rows @ rows.T if wide else rows.T @ rows
    solve = partial(lapack.dgetrs, *lapack.dgetrf(matrix + np.eye(len(matrix)))[:2])
    if wide:
        return lambda b: scale * (scale * b - solve(rows @ (scale * b))[0] @ rows)
    return lambda b: scale * solve(scale * b)[0]


def _factored(matrix: sparse.sparray) -> Map:
    """The inverse of a sparse, symmetric and positive matrix."""
    matrix = sparse.csc_array(matrix)
    options = {"SymmetricMode": True}
    return sparse_linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options).solve
