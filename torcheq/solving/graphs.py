"""Several networks in one call, such as a minibatch of different cities.

Each network is a ``Job`` of its own, with its own gap and start. The jobs are stated and finished
on the calling thread, where autograd records them in order. In between they are solved side by
side. So the results and their gradients are the same for any number of threads.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, overload

from tqdm import tqdm

from ..equilibrium import Equilibrium
from ..errors import ConvergenceError, InputError, Message
from ..network import Network
from ..numerics.autodiff import uncompiled
from ..user_class import UserClass
from .batches import solve_together
from .pipeline import Job
from .view import hosted

P = ParamSpec("P")
Arguments = dict[str, Any]  # of a call on one network, by name


class Solve(Protocol[P]):
    """A public solve, which gives a result for a network and a list for a list."""

    @overload
    def __call__(self, network: Network, *args: P.args, **kwargs: P.kwargs) -> Equilibrium: ...

    @overload
    def __call__(
        self, network: Sequence[Network], *args: Any, **kwargs: Any
    ) -> list[Equilibrium]: ...


def solves(state: Callable[Concatenate[Network, P], Job]) -> Solve[P]:
    """Make a public solve of a function that states the ``Job`` for one network."""
    signature = inspect.signature(state)
    demand_name = list(signature.parameters)[1]

    @uncompiled
    @hosted
    @functools.wraps(state)
    def solve(network: Any, *args: Any, **kwargs: Any) -> Any:
        if not is_list(network):
            return state(network, *args, **kwargs).run()
        arguments = signature.bind(network, *args, **kwargs).arguments
        arguments |= arguments.pop("settings", {})
        require_demands(arguments[demand_name], len(network))
        return solve_each(state, by_network(arguments, len(network)))

    return solve


def is_list(value: object) -> bool:
    """Whether a value has an entry for each network, in a call on several."""
    return isinstance(value, list | tuple)


def require_demands(demands: Any, count: int) -> None:
    """Refuse a demand that could be meant for every network, or as one entry for each."""
    if not is_list(demands):
        raise InputError(
            f"A list of networks needs a list with the demand of each, not {type(demands).__name__}"
            f". Pass list(demand) to deal out a batch, or [demand] * {count} to share it."
        )
    if len({user.name for user in demands if isinstance(user, UserClass)}) > 1:
        raise InputError(
            "A list of networks needs a list of user classes for each. To give all the same "
            f"classes, pass [classes] * {count}."
        )


def by_network(arguments: Mapping[str, Any], count: int) -> list[Arguments]:
    """Each network's arguments. A list has an entry for each, and anything else is shared."""
    for name, value in arguments.items():
        if is_list(value) and len(value) != count:
            raise InputError(
                f"{name} is a list of {len(value)}, but there are {count} networks. A list must "
                "have an entry for each network."
            )
    return [
        {name: value[k] if is_list(value) else value for name, value in arguments.items()}
        for k in range(count)
    ]


def solve_each(state: Callable[..., Job], calls: Sequence[Arguments]) -> list[Equilibrium]:
    """The result of each call. Under ``strict=False``, an invalid one spoils no other."""
    if not calls:
        raise InputError("The list of networks is empty, so there is nothing to solve.")
    jobs = []
    for number, arguments in enumerate(calls):
        with naming_network(number):
            jobs.append(state(**arguments | {"progress": False}))

    is_shown = any(arguments.get("progress") for arguments in calls)
    bar = tqdm(total=len(jobs), unit="network") if is_shown else None
    with contextlib.nullcontext() if bar is None else bar:
        refusals = solve_together([job.batch for job in jobs], bar)
    for number, (job, refusal) in enumerate(zip(jobs, refusals, strict=True)):
        if refusal is not None and (job.settings.strict or all(refusals)):
            raise InputError(_about(number, refusal.message))

    results = [
        job.result() if refusal is None else job.refused(refusal)
        for job, refusal in zip(jobs, refusals, strict=True)
    ]
    for number, job in enumerate(jobs):
        if job.settings.strict and job.batch.failures:
            raise ConvergenceError(_about(number, job.batch.first_failure()), results)
    return results


@contextlib.contextmanager
def naming_network(number: int) -> Iterator[None]:
    """A block whose errors say which network of a list they are about."""
    try:
        yield
    except InputError as error:
        raise InputError(_about(number, error.message)) from None


def _about(number: int, reason: Message) -> Message:
    return Message(reason, place=f"Network {number} of the list")
