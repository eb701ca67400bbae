"""From files and flags to a network, its trips and the solver's options."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torcheq as teq

from ..errors import InputError
from .classes import ClassSpec, closed_ids, describe_classes
from .console import warn
from .network_options import as_id, network_arguments
from .shares import rows_by_class
from .values import MatrixFile

if TYPE_CHECKING:
    from torch import Tensor

    from ..analysis.validation import Sites
    from ..io.source import Source


class Study:
    """The inputs that a command line names. Each file is read when it is first needed.

    Attributes:
        inputs: the path of each file so far, by its role, such as ``"demand of class truck"``.
        zones_from: the files that name the zones, if the network's does not.
        dropped: by class, the trips that were left out because the network lacks their zones.
    """

    def __init__(
        self,
        network: Path,
        demand: Path | None,
        *,
        background: Path | None = None,
        class_options: Sequence[str] = (),
        classes: Path | None = None,
        device: str = "cpu",
        **reading: Any,
    ) -> None:
        self.network_file, self.demand_file = network, demand
        self.background, self.device = background, device
        self.dropped: dict[object, float] = {}
        self._spelling = {name: reading[name] for name in ("decimal", "encoding")}
        self.demand_options = {name: reading.pop(name) for name in ("matrix", "lookup")}
        described = describe_classes(class_options, classes, demand)
        self.classes = [self._with_stated_factors(spec, reading) for spec in described]
        self.zones_from = [c.demand for c in self.classes if c.demand] or [*filter(None, [demand])]
        tolls = [c.numbers.get("toll_factor") for c in self.classes]
        if tolls and None not in tolls and reading["toll_factor"] is None:
            reading["toll_factor"] = tolls[0]  # else the reader warns that tolls are ignored
        self._reading = reading
        named = {"network": network, "background": background, "classes": classes}
        named |= {f"demand{c.owner}": c.demand for c in self.classes} or {"demand": demand}
        named |= self.network_options
        self.inputs = {role: path for role, path in named.items() if isinstance(path, Path)}

    @property
    def files(self) -> list[Path]:
        """Those that results must not replace."""
        bases = [x for role, x in self.inputs.items() if role.startswith(("pivot", "elastic"))]
        return [*self.inputs.values(), *(folder / "result.npz" for folder in bases)]

    @property
    def fixed(self) -> list[str]:
        """The classes whose matrices are to stay as they are."""
        return [spec.name for spec in self.classes if spec.model.get("fixed")]

    @property
    def network_options(self) -> dict[str, Any]:
        return network_arguments(**self._reading)

    @cached_property
    def network(self) -> teq.Network:
        options = self.network_options
        network = teq.read_network(self.network_file, zones_from=self.zones_from, **options)
        if self.background is not None:
            flows = teq.read_counts(self.background, network, **self._spelling)
            network = network.replace(background=flows.nan_to_num(0.0))
        return _moved(network, self.device)

    def read(self, reader: Callable[..., Any], role: str, file: MatrixFile, **more: Any) -> Tensor:
        """What ``reader(source, network, matrix, **more)`` finds in a file."""
        self.inputs[role] = file.path
        network = self.network.to("cpu")

        def advised(message: object) -> str:  # --matrix is for DEMAND alone
            return str(message).replace("matrix=", f"{file.path}:NAME")

        with self._source(file.path) as source:
            try:
                return self._tensor(reader(source, network, file.matrix, **more))
            except InputError as error:
                raise InputError(advised(error)) from None
            finally:
                source.report.warnings[:] = map(advised, source.report.warnings)

    def counts(self, path: Path, fitted: bool) -> dict[str | None, Sites]:
        """The counts of each class that has any, and under None those of all traffic."""
        from ..io.counts import sites_by_class

        self.inputs["counts"] = path
        network, names = self.network.to("cpu"), [spec.name for spec in self.classes]
        with self._source(path) as source:
            return sites_by_class(source, network, names, fitted)

    def link_id(self, text: str) -> Hashable:
        return as_id(text, self.network.link_ids)

    def trips(self, spec: ClassSpec | None, unreachable: str) -> Tensor:
        """A class's matrix, or that of a run without classes."""
        from ..io.demand.trips import demand_in

        return self._demand(demand_in, spec, unreachable=unreachable)

    def totals(self, spec: ClassSpec | None, unreachable: str, intrazonal: bool) -> Tensor:
        """Likewise its departures and arrivals, ``[2, zones]``."""
        from ..io.demand.trips import totals_in

        return self._demand(totals_in, spec, unreachable=unreachable, intrazonal=intrazonal)

    def demand(self, build: Callable[[ClassSpec | None], Any]) -> Any:
        """What to solve for: each user class with ``build`` of it, or else ``build(None)``."""
        return [self._user(spec, build(spec)) for spec in self.classes] or build(None)

    def network_of(self, spec: ClassSpec | None) -> teq.Network:
        """The network with a class's own cost factors."""
        own = {k: x for k, x in spec.numbers.items() if k.endswith("_factor")} if spec else {}
        return self.network.replace(**own) if own else self.network

    def counting_dropped(self, result: teq.Equilibrium) -> teq.Equilibrium:
        """The result, whose dropped trips include those that the readers dropped."""
        return dataclasses.replace(result, dropped=result.dropped + sum(self.dropped.values()))

    def _tensor(self, values: Any) -> Tensor:
        import numpy as np
        import torch

        return torch.from_numpy(np.asarray(values)).to(self.device)

    @contextmanager
    def _source(self, path: Path) -> Iterator[Source]:
        from ..io.report import reading
        from ..io.source import Source, as_path

        with reading() as report:
            yield Source(as_path(path), report, **self._spelling)

    def _with_stated_factors(self, spec: ClassSpec, flags: dict[str, Any]) -> ClassSpec:
        """A class with the cost factors of its TNTP trip file, where no flag or key gives them."""
        from ..io.tables.tntp import Tntp

        stated = {}
        if spec.demand is not None:
            # Any fault is reported when the trips are read.
            with self._source(spec.demand) as source, suppress(InputError):
                stated = Tntp(source.aside()).factors() if source.format == "tntp" else {}
        stated = {name: value for name, value in stated.items() if flags[name] is None}
        return spec._replace(numbers=stated | spec.numbers)

    def _demand(self, reader: Callable[..., Any], spec: ClassSpec | None, **options: Any) -> Tensor:
        """The share that counts of what a class's file holds, or DEMAND."""
        options, path, share = options | self.demand_options, self.demand_file, 1.0
        if spec is not None:
            if spec.demand is None:
                raise InputError(
                    f"Class {spec.name!r} has no trips. Give it a demand, or name DEMAND."
                )
            path, (rows, share) = spec.demand, self._rows[spec.name]
            options |= spec.reading | {"user_class": rows}
        if path is None:
            raise InputError("Name the trips: a DEMAND file after NETWORK, or user classes.")
        network = self.network_of(spec).to("cpu")
        with self._source(path) as source:
            found = reader(source, network, **options)
            self.dropped[spec and spec.name] = share * source.report.dropped
        return self._tensor(found) * share

    @cached_property
    def _rows(self) -> dict[str, tuple[str | None, float]]:
        """For each class, the readers' ``user_class`` and the share of those trips."""
        from ..io.demand.trips import classes_in

        tables: dict[tuple[Path, str | None], list[ClassSpec]] = {}
        for spec in self.classes:
            if spec.demand is not None:
                matrix = (self.demand_options | spec.reading)["matrix"]
                tables.setdefault((spec.demand.absolute(), matrix), []).append(spec)
        found: dict[str, tuple[str | None, float]] = {}
        for (_, matrix), specs in tables.items():
            path = specs[0].demand
            assert path is not None
            with self._source(path) as source:
                names = classes_in(source.aside(), matrix)  # the reader will tell its findings
            found |= rows_by_class(path, specs, names)
        return found

    def _user(self, spec: ClassSpec, demand: Any) -> teq.UserClass:
        from ..io.labels import Index

        links = Index(self.network.link_ids if spec.closed_links else ())
        texts = closed_ids(spec, lambda text: links.find([text])[0] >= 0)
        closed = [self.link_id(text) for text in texts]
        return teq.UserClass(spec.name, demand, closed_links=closed, **spec.numbers)


def solver_options(
    *, start: Path | None, threads: int | None, progress: bool | None, **options: Any
) -> dict[str, Any]:
    """The keyword arguments of ``assign`` and ``two_stage``."""
    import torch

    if threads is not None:
        torch.set_num_threads(threads)
    if not options["route_gamma"] and (options["route_set"] != "walks" or options["max_links"]):
        warn("--route-set and --max-links have no effect unless --route-gamma is above 0.")
    return options | {
        "start": start and teq.load_result(start),
        "progress": sys.stderr.isatty() if progress is None else progress,
    }


def _moved(network: teq.Network, device: str) -> teq.Network:
    try:
        network.capacity.to(device).cpu()  # some devices, such as "meta", hold no numbers
        return network.to(device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {device} cannot be used: {error}") from None
