"""The weight of each link at which a logit loading gives the wanted link flows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..kernels import nests as kernels
from ..kernels.jit import Floats, Indices, Ints
from ..numerics.deferred import lapack, sparse, sparse_linalg
from ..numerics.threads import check_interrupt
from .bushes import Bushes, joined, unordered

# The small part of all origins' routes on which a choice is left to make.


class BlockChoices(NamedTuple):
    """One block's part of :class:`Choices`. ``arcs`` are their places among the block's."""

    bushes: Bushes
    demand: Floats
    excess: Floats
    settled: Floats
    arcs: Indices


def choices_among(bushes: Bushes, shares: Floats, demand: Floats, excess: Floats) -> BlockChoices:
    flows, kept = bushes.load(shares, demand), np.zeros(len(shares), bool)
    kept[bushes.cycles(shares, flows > 0)[1].indices] = True
    arcs = bushes.only(kept)
    present = arcs.entered.copy()
    present[arcs.tail] = True
    number, nodes = present.cumsum() - 1, int(present.sum())
    tail, head = number[arcs.tail], number[arcs.head]
    ending = np.bincount(head, flows[kept], nodes) - np.bincount(tail, flows[kept], nodes)
    own = unordered(tail, head, arcs.link, np.arange(nodes), nodes, arcs.num_links)
    settled = bushes.on_links(flows * ~kept)
    places = np.flatnonzero(kept).astype(np.uint32)
    return BlockChoices(own, ending.clip(min=0.0), excess[kept], settled, places)


@dataclass(frozen=True, eq=False)
class Choices:
    """The arcs on which an origin's routes part and meet again.

    Attributes:
        demand: the trips that leave these arcs at each node.
        excess, user: each arc's reduced cost, and its class.
        settled: the flows of all other arcs, ``[classes, links]``.
        places: for each class and block, where these arcs are among all of the block's.
    """

    bushes: Bushes
    demand: Floats
    excess: Floats
    user: Indices
    settled: Floats
    places: list[list[Indices]]

    @classmethod
    def of(cls, classes: list[list[BlockChoices]]) -> Choices:
        parts = [part for own in classes for part in own]
        counts = [sum(len(part.arcs) for part in own) for own in classes]
        return cls(
            joined([part.bushes for part in parts]),
            np.concatenate([part.demand for part in parts]),
            np.concatenate([part.excess for part in parts]),
            np.repeat(np.arange(len(classes), dtype=np.uint32), counts),
            np.array([sum(part.settled for part in own) for own in classes]),
            [[part.arcs for part in own] for own in classes],
        )

    @property
    def shared(self) -> bool:
        """Whether the choices of two classes bear on one link."""
        return bool(((self.by_class(np.ones(len(self.user))) > 0).sum(0) > 1).any())

    @property
    def slots(self) -> Ints:
        """Each arc's place in ``[classes, links + 1]``, flattened."""
        return self.user.astype(int) * (self.bushes.num_links + 1) + self.bushes.link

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
        links, link = np.flatnonzero(present), (present.cumsum() - 1).astype(np.uint32)[bushes.link]
        tree = kernels.Dominators(*(np.full(n, -1, np.int32) for n in (size, size, len(tail))))
        kernels.dominate(tail, head, tree, demand := demand.copy())
        entering = np.bincount(head, minlength=size).astype(np.int32)
        meetings = head[np.sort(tree.last[entering > 1])].astype(int)
        keys = _keys(bushes, tree, weights)[meetings]
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        nodes, items = meetings[np.sort(first)], np.full(size, -1, np.int32)
        items[meetings] = len(links) + first.argsort().argsort()[same]

        first_way = np.append(0, entering[nodes].cumsum())
        first_item, prior, count = np.empty(first_way[-1] + 1, int), np.empty(first_way[-1]), 0
        for _ in range(2):  # the first pass only counts
            ways = kernels.Ways(first_way, first_item, np.empty(count, np.uint32))
            count = kernels.spell(tail, link, weights, tree, nodes, items, ways, prior)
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


def _keys(bushes: Bushes, tree: kernels.Dominators, weights: Floats) -> kernels.Keys:
    keys = np.zeros(bushes.num_nodes, np.uint64)
    kernels.identify(bushes.tail, bushes.head, bushes.link, weights, tree, keys)
    return keys


class Split:
    """The logit loading of some nests, at a multiplier for each of their links."""

    def __init__(self, nests: Nests, multipliers: Floats) -> None:
        self.nests, self.multipliers, links = nests, multipliers, len(multipliers)
        values, through = nests.on_items(multipliers), nests.demand.copy()
        self.shares, self.way_flows = np.empty(len(nests.prior)), np.empty(len(nests.prior))
        kernels.load(nests.ways, nests.prior, values, through, self.shares, self.way_flows)
        self.flows, self.terms = through[:links], nests.demand * values

    def shift(self, d_multipliers: Floats) -> Floats:
        """How the links' flows change with their multipliers."""
        values, change = self.nests.on_items(d_multipliers), np.zeros(len(self.nests.demand))
        kernels.shift(self.nests.ways, self.shares, self.way_flows, values, change)
        return change[: len(d_multipliers)]

    def cycles(self) -> tuple[Floats, Ints, Ints]:
        """Rows over the links, in CSR form, whose squares add up to nearly that Jacobian.

        Each is a way less the busiest of its choice. It is exact if no choice bears on another.
        """
        nests, ways, links = self.nests, self.nests.ways, len(self.multipliers)
        busiest, keys = np.empty(len(ways.first_way) - 1, int), np.empty(len(self.shares))
        kernels.compare(ways, self.shares, nests.on_items(nests.keys), busiest, keys)
        others = np.flatnonzero((keys != 0) & (self.way_flows > 0))
        _, one, same = np.unique(abs(keys[others]), return_index=True, return_inverse=True)
        variance = np.bincount(same, (self.way_flows * (1 - self.shares))[others], len(one))
        choices = ways.first_way.searchsorted(others[one], "right") - 1
        pairs = np.stack([others[one], busiest[choices]], 1)
        first, count, longest = np.empty(len(one) + 1, int), 0, nests.longest
        for _ in range(2):  # the first pass only counts
            found, signs = np.empty(count, int), np.empty(count)
            count = kernels.differences(ways, busiest, links, longest, pairs, first, found, signs)
        return signs * np.sqrt(variance).repeat(np.diff(first)), found, first


# Linear systems in the Jacobian of the link flows in their multipliers.

MOST_PRODUCTS = 100
LEAST_RIDGE = 1e-12  # over the diagonal
DENSE = 4e6  # the most multiplications in a dense product

Map = Callable[[Floats], Floats]


def solved(
    point: Split,
    ridge: Floats,
    inverse: Map,
    b: Floats,
    tolerance: float,
    most: int = MOST_PRODUCTS,
) -> tuple[Floats, bool]:
    """The x of (Jacobian + ``ridge``) x = b by conjugate gradients, and whether they converged."""
    x, direction, last, enough = np.zeros(len(b)), np.zeros(len(b)), 1.0, tolerance**2 * (b @ b)
    for _ in range(most):
        if b @ b <= enough:
            break
        size = float(b @ (eased := inverse(b)))
        direction, last = eased + size / last * direction, size
        image = point.shift(direction) + ridge * direction
        if not (size > 0 and (curvature := direction @ image) > 0):
            break
        x, b = x + size / curvature * direction, b - size / curvature * image
    return x, bool(b @ b <= enough)


def preconditioner(point: Split, ridge: Floats) -> Map:
    """Nearly the inverse of the Jacobian + ``ridge``."""
    values, links, first = point.cycles()
    shape, squares = (len(first) - 1, len(ridge)), np.bincount(links, values**2, len(ridge))
    # Rounding must not hide the ridge.
    ridge = np.maximum(ridge, LEAST_RIDGE * squares)
    if shape[0] * shape[1] * min(shape) <= DENSE:
        return _dense_inverse(values, links, first, ridge)
    rows = sparse.csr_array((values, links, first), shape)
    if (np.diff(first) ** 2.0).sum() <= (np.bincount(links) ** 2.0).sum():
        return _factored(rows.T @ rows + sparse.diags_array(ridge))
    scaled = sparse.csr_array((values / ridge[links], links, first), shape)
    solve, back = _factored(scaled @ rows.T + sparse.eye_array(shape[0])), scaled.T
    return lambda b: b / ridge - back @ solve(scaled @ b)  # Woodbury's identity


def _dense_inverse(values: Floats, links: Ints, first: Ints, ridge: Floats) -> Map:
    rows, scale = np.zeros((len(first) - 1, len(ridge))), ridge**-0.5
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
    matrix, options = sparse.csc_array(matrix), {"SymmetricMode": True}
    return sparse_linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options).solve


FIRST_PENALTY, PENALTY_FALL, LAST_PENALTY = 1e-2, 100, 1e-15
FINEST = 1e-12  # an error on a link, over the greatest flow
MANY = 5000  # ways
MOST_STEPS = 120
FORCING = 0.1  # the residual of a Newton step, over the gradient
STALE = 25  # the products after which a preconditioner from an earlier step is made anew


class Loading:
    """The choices at some multipliers, with the arcs' ``prior`` weights added to those."""

    def __init__(self, choices: Choices, prior: Floats, split: Split) -> None:
        self.bushes, self.split = choices.bushes, split
        self.multipliers = self._on_links(split.multipliers)
        self.shares = self.bushes.logit(prior + self.bushes.on_arcs(self.multipliers))[0]
        self.arc_flows = self.bushes.load(self.shares, choices.demand)

    def shift(self, d_weights: Floats) -> Floats:
        """How the arcs' flows change with their weights."""
        return self.bushes.shift(self.shares, self.arc_flows, d_weights)

    def solver(self, ridge: Floats, tolerance: float) -> Map:
        """Solves (the link flows' Jacobian in the multipliers + ``ridge``) x = b on free links."""
        point, links = self.split, self.split.nests.links
        inverse = preconditioner(point, ridge := ridge[links])
        return lambda b: self._on_links(solved(point, ridge, inverse, b[links], tolerance)[0])

    def _on_links(self, values: Floats) -> Floats:
        return np.bincount(self.split.nests.links, values, self.bushes.num_links).astype(float)


def sizes(flows: Floats) -> Floats:
    """What a link's error is measured against."""
    return flows + 1e-6 * flows.max(initial=0.0)


def fit(choices: Choices, prior: Floats, flows: Floats, accuracy: float, feasible: bool) -> Loading:
    """The loading that comes closest to the link ``flows``, to rounding if the choices are few.

    Otherwise an error of ``accuracy`` times the greatest flow will do. Unless some loading is
    known to be ``feasible``, the search also ends when it stalls.
    """
    nests = Nests.of(choices.bushes, choices.demand, prior)
    wanted, size = (flows - choices.settled.sum(0))[nests.links], sizes(flows)[nests.links]
    enough = (accuracy if len(nests.prior) > MANY else FINEST) * flows.max(initial=0.0)
    return Loading(choices, prior, _newton(nests, wanted, size, enough, feasible))


def _newton(nests: Nests, wanted: Floats, size: Floats, enough: float, feasible: bool) -> Split:
    """Newton's method on the dual.

    A penalty on the multipliers keeps them finite where a way must be empty. It falls each time
    that a step meets it.
    """
    best = point = Split(nests, np.zeros(len(wanted)))
    penalty, ridge, inverse = FIRST_PENALTY, FIRST_PENALTY * size, None
    errors: list[float] = []

    def error(point: Split) -> float:
        return float(abs(point.flows - wanted).max(initial=0.0))

    def terms(point: Split) -> Floats:
        own = point.multipliers * (ridge * point.multipliers / 2 - wanted)
        return np.concatenate([point.terms, own])

    for _ in range(MOST_STEPS):
        if error(best) <= enough:
            break
        pull = ridge * point.multipliers
        if abs(point.flows - wanted + pull).max() <= abs(pull).max() / 2:
            errors.append(error(best))
            stalled = not feasible and len(errors) > 2 and errors[-1] > errors[-3] / 2
            if stalled or penalty <= LAST_PENALTY:
                break
            penalty, ridge, inverse = penalty / PENALTY_FALL, ridge / PENALTY_FALL, None
        gradient, done = point.flows - wanted + ridge * point.multipliers, False
        if inverse is not None:
            direction, done = solved(point, ridge, inverse, -gradient, FORCING, STALE)
        if not done:
            inverse = preconditioner(point, ridge)
            direction = solved(point, ridge, inverse, -gradient, FORCING)[0]
        before = terms(point)
        for length in 0.5 ** np.arange(40):
            trial = Split(nests, point.multipliers + length * direction)
            promised = length * (gradient @ direction)
            if (terms(trial) - before).sum() <= promised / 4 + 1e-15 * abs(before).sum():
                break
        else:
            break
        point, best = trial, min(best, trial, key=error)
        check_interrupt()
    return best
