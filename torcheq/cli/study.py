"""From files and flags to a network, its trips and the solver's options."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torcheq as teq

from ..errors import InputError
from .classes import ClassSpec, closed_ids, describe_classes
from .console import warn
from .network_options import as_id, network_arguments
from .shares import rows_by_class

if TYPE_CHECKING:
    from torch import Tensor

    from ..io.source import Source


class Study:
    """The inputs that a command line names. Each file is read when it is first needed.

    Attributes:
        inputs: the path of each file so far, by its role, such as ``"demand of class truck"``.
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
        self._spelling = {name: reading[name] for name in ("decimal", "encoding")}
        self.demand_options = {name: reading.pop(name) for name in ("matrix", "lookup")}
        self.classes = describe_classes(class_options, classes, demand)
        self.demand_files = [c.demand for c in self.classes] or ([demand] if demand else [])
        tolls = [c.numbers.get("toll_factor") for c in self.classes]
        if tolls and None not in tolls and reading["toll_factor"] is None:
            reading["toll_factor"] = tolls[0]  # else the reader warns that tolls are ignored
        self._reading = reading
        named = {"network": network, "background": background, "classes": classes}
        named |= {f"demand of class {c.name}": c.demand for c in self.classes} or {"demand": demand}
        named |= self.network_options
        self.inputs = {role: path for role, path in named.items() if isinstance(path, Path)}

    @property
    def files(self) -> list[Path]:
        """Those that results must not replace."""
        return [*self.inputs.values()]

    @property
    def network_options(self) -> dict[str, Any]:
        return network_arguments(**self._reading)

    @cached_property
    def network(self) -> teq.Network:
        options = self.network_options
        network = teq.read_network(self.network_file, zones_from=self.demand_files, **options)
        if self.background is not None:
            flows = teq.read_counts(self.background, network, **self._spelling)
            network = network.replace(background=flows.nan_to_num(0.0))
        return _moved(network, self.device)

    def read(self, reader: Callable[..., Any], path: Path, role: str, **options: Any) -> Any:
        """What one of the readers finds in a file about this network."""
        self.inputs[role] = path
        return reader(path, self.network, **self._spelling, **options)

    def counts(self, path: Path, fitted: bool) -> dict[str | None, Tensor]:
        """The counts of each class that has any, and under None those of all traffic."""
        import torch

        from ..io.counts import counts_by_class

        self.inputs["counts"] = path
        network, names = self.network.to("cpu"), [spec.name for spec in self.classes]
        with self._source(path) as source:
            counts = counts_by_class(source, network, names, fitted)
        return {name: torch.from_numpy(values) for name, values in counts.items()}

    @contextmanager
    def _source(self, path: Path) -> Iterator[Source]:
        from ..io.report import reading
        from ..io.source import Source, as_path

        with reading() as report:
            yield Source(as_path(path), report, **self._spelling)

    def link_id(self, text: str) -> Hashable:
        return as_id(text, self.network.link_ids)

    def demand(self) -> Tensor | list[teq.UserClass]:
        """The second argument of ``assign``."""
        trips = [trips.to(self.device) * share for trips, share in self._each(teq.read_demand)]
        users = [self._user(c, demand=own) for c, own in zip(self.classes, trips, strict=False)]
        return users or trips[0]

    def totals(self, intrazonal: bool) -> list[Any]:
        """The arguments of ``two_stage`` that follow the network."""
        ends = [
            [end.to(self.device) * share for end in both]
            for both, share in self._each(teq.read_totals, intrazonal=intrazonal)
        ]
        users = [
            self._user(c, departures=departures, arrivals=arrivals)
            for c, (departures, arrivals) in zip(self.classes, ends, strict=False)
        ]
        return [users] if users else ends[0]

    def _each(self, reader: Callable[..., Any], **options: Any) -> list[tuple[Any, float]]:
        """What each class's file holds, or DEMAND, with the share of it that counts."""
        options |= self.demand_options
        if not self.demand_files:
            raise InputError("Name the trips: a DEMAND file after NETWORK, or user classes.")
        if not self.classes:
            return [(self.read(reader, self.demand_files[0], "demand", **options), 1.0)]
        found = []
        for c, (rows, share) in zip(self.classes, self._rows, strict=True):
            own = options | c.reading | {"user_class": rows}
            found.append((self.read(reader, c.demand, f"demand of class {c.name}", **own), share))
        return found

    @cached_property
    def _rows(self) -> list[tuple[str | None, float]]:
        """For each class, the readers' ``user_class`` and the share of those trips."""
        from ..io.demand.trips import classes_in

        tables: dict[tuple[Path, str | None], list[ClassSpec]] = {}
        for spec in self.classes:
            matrix = (self.demand_options | spec.reading)["matrix"]
            tables.setdefault((spec.demand.absolute(), matrix), []).append(spec)
        found: dict[str, tuple[str | None, float]] = {}
        for (_, matrix), specs in tables.items():
            with self._source(specs[0].demand) as source:
                names = classes_in(source.aside(), matrix)  # the reader will tell its findings
            found |= rows_by_class(specs, names)
        return [found[spec.name] for spec in self.classes]

    def _user(self, spec: ClassSpec, **trips: Tensor) -> teq.UserClass:
        from ..io.labels import Index

        links = Index(self.network.link_ids if spec.closed_links else ())
        texts = closed_ids(spec, lambda text: links.find([text])[0] >= 0)
        closed = [self.link_id(text) for text in texts]
        return teq.UserClass(spec.name, closed_links=closed, **spec.numbers, **trips)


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
