"""Reading a study's files: its network, each class's trips, and its tables of pairs and counts."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import delays
from ..analysis.validation import Sites
from ..errors import InputError, Message, Option, some, warn
from ..io.counts import sites_by_class
from ..io.formats.tntp import Tntp
from ..io.labels import Index, spelled
from ..io.read import read_counts, read_network
from ..io.report import listing, reading
from ..io.source import Source, as_path
from ..io.staging import SUMMARY, listed, note_input, read_index
from ..io.table import spelling_of
from ..io.trips import classes_in, demand_in, totals_in
from ..network import FACTORS, Network
from ..solving.pivots import without_removed
from .notation import DELAYS, MatrixFile, NamedDelay, split_link_ids
from .saved_base import SavedBases
from .settings import (
    ClassSettings,
    ModelSettings,
    NetworkSettings,
    Study,
    Task,
    classes_in_file,
    stated,
)

_MOST_LIKELY_PCE = 10  # even a road train counts for less
_WHOLE = 1.001  # shares such as 0.334, 0.334 and 0.333 still make one


class Inputs:
    """A study's files. Each is read when it is first needed.

    Where a method takes a user class, None stands for the trips of a study without classes.

    Attributes:
        study: with all its classes listed, and with what it takes from a saved base filled in.
        bases: the saved results that its models pivot on.
        paths: each file so far by its role, such as ``"demand of class truck"``.
        dropped: by class, the trips that were left out because the network lacks their zones.
    """

    def __init__(self, study: Study, task: Task) -> None:
        self.study = study
        self.bases = SavedBases()
        self.dropped: dict[str | None, float] = {}
        classes = [self._with_file_factors(user) for user in _listed_classes(study, task)]
        self.study = self.bases.complete(replace(study, classes=classes))

        named = {"network": study.network_file, "classes": study.classes_file}
        if self.study.classes:
            named |= {f"demand{of_class(user)}": user.demand for user in self.study.classes}
        else:
            named["demand"] = study.demand_file
        named |= stated(study.network)
        self.paths = {role: path for role, path in named.items() if isinstance(path, Path)}

    @cached_property
    def network(self) -> Network:
        study = self.study
        options = network_options(study.network) | self._spelling
        toll_factors = [user.toll_factor for user in study.classes]
        if toll_factors and None not in toll_factors and options["toll_factor"] is None:
            options["toll_factor"] = toll_factors[0]  # or the reader says that tolls are ignored
        network = read_network(study.network_file, zones_from=self._zone_files(), **options)
        if study.network.background is not None:
            flows = read_counts(study.network.background, network, **self._spelling)
            network = network.replace(background=flows.nan_to_num(0.0))
        network = self.bases.complete_network(network, study)
        return _on_device(network, study.solver.device)

    def network_of(self, user: ClassSettings | None) -> Network:
        """The network with a class's own cost factors."""
        if user is None:
            return self.network
        factors = {name: value for name, value in stated(user).items() if name in FACTORS}
        return self.network.replace(**factors) if factors else self.network

    def demand_file(self, user: ClassSettings | None) -> Path | None:
        return self.study.demand_file if user is None else user.demand

    def trips(self, user: ClassSettings | None) -> Tensor:
        """A class's matrix, ``[zones, zones]``."""
        return self._read_demand(demand_in, user)

    def totals(self, user: ClassSettings | None) -> Tensor:
        """A class's departures and arrivals, ``[2, zones]``."""
        return self._read_demand(totals_in, user, intrazonal=self.study.model.intrazonal)

    def closed_links(self, user: ClassSettings) -> list[Hashable] | Tensor:
        """The ids of the links that a class closes, or else a mask of those closed in its base."""
        texts: Sequence[str] | None = user.closed_links
        if texts is None:
            base = self.bases.of(self.study.model_of(user))
            mask = base.closed_links(user.name, self.network) if base else None
            return [] if mask is None else mask
        if isinstance(texts, str):
            what = f"closed_links of class {user.name!r}"
            texts = split_link_ids(texts, what, lambda text: self._links.find([text])[0] >= 0)
        ids = [self.link_id(text) for text in texts]
        for base in self.bases.loaded.values():
            ids = without_removed(ids, base.result.network, self.network)
        return ids

    def link_id(self, text: str) -> Hashable:
        """The id that typed text means: a link's, or else what the readers would make of it."""
        (place,) = self._links.find([text])
        return spelled(text) if place < 0 else self.network.link_ids[place]

    def counts(self, path: Path, fitted: bool) -> dict[str | None, Sites]:
        """The counts of each class that has any, and under None those of all traffic."""
        self.paths["counts"] = path
        network = self.network.to("cpu")
        names = [user.name for user in self.study.classes]
        with self._source(path) as source:
            return sites_by_class(source, network, names, fitted)

    def read(
        self, reader: Callable[..., np.ndarray], role: str, file: MatrixFile, **options: object
    ) -> Tensor:
        """What ``reader(source, network, matrix, **options)`` finds in a file."""
        self.paths[role] = file.path
        network = self.network.to("cpu")
        try:
            with self._source(file.path) as source:
                values = reader(source, network, file.matrix, **options)
                warnings = source.report.warnings
                warnings[:] = [_advising_name(warning, file.path) for warning in warnings]
        except InputError as error:
            raise InputError(_advising_name(error.message, file.path)) from None
        return torch.from_numpy(values).to(self.network.device)

    @cached_property
    def _links(self) -> Index:
        return Index(self.network.link_ids)

    @property
    def _spelling(self) -> dict[str, Any]:
        return {"decimal": self.study.reading.decimal, "encoding": self.study.reading.encoding}

    @contextmanager
    def _source(self, path: Path) -> Iterator[Source]:
        with reading() as report:
            yield Source(as_path(path), report, **self._spelling)

    def _zone_files(self) -> list[Path]:
        """The files that name the zones, if the network's does not: the trips, and any bases."""
        demands = []
        bases = []
        for user in self.study.users:
            if demand := self.demand_file(user):
                demands.append(demand)
            if base := self.bases.of(self.study.model_of(user)):
                bases.append(base.archive)  # the tables leave out zones without trips by road
        return demands + bases

    def _with_file_factors(self, user: ClassSettings) -> ClassSettings:
        """A class with the cost factors of its TNTP trip file, where no setting gives them."""
        if user.demand is None:
            return user
        factors: dict[str, Any] = {}
        # Any fault in the file is reported when its trips are read.
        with self._source(user.demand) as source, suppress(InputError):
            if source.format == "tntp":
                factors = Tntp(source.aside()).factors()
        settled = stated(self.study.network) | stated(user)
        return replace(user, **{name: factors[name] for name in factors if name not in settled})

    def _read_demand(
        self, reader: Callable[..., Any], user: ClassSettings | None, **options: object
    ) -> Tensor:
        path = self.demand_file(user)
        if path is None:
            if user is None:
                raise InputError("Name the trips: a DEMAND file after NETWORK, or user classes.")
            raise InputError(f"Class {user.name!r} has no trips. Give it a demand, or name DEMAND.")
        rows = _Rows(None, 1.0) if user is None else self._rows[user.name]
        network = self.network_of(user).to("cpu")
        with self._source(path) as source:
            values = reader(
                source,
                network,
                matrix=self._matrix(user),
                lookup=user.lookup if user and user.lookup else self.study.reading.lookup,
                user_class=rows.user_class,
                unreachable=self.study.solver.unreachable,
                **options,
            )
        # The two differ only in a table of totals, where the sum that is met is the one to count.
        model = self.study.model_of(user)
        met = model.balance if model.margins in (None, "both") else model.margins
        dropped = source.report.dropped_arrivals if met == "arrivals" else source.report.dropped
        self.dropped[user.name if user else None] = rows.share * dropped
        return rows.share * torch.from_numpy(np.asarray(values)).to(self.network.device)

    def _matrix(self, user: ClassSettings | None) -> str | None:
        return user.matrix if user and user.matrix else self.study.reading.matrix

    @cached_property
    def _rows(self) -> dict[str, _Rows]:
        """For each class with a file of trips, its part of that file."""
        tables: dict[tuple[Path, str | None], tuple[Path, list[ClassSettings]]] = {}
        for user in self.study.classes:
            if user.demand is not None:
                table = user.demand.absolute(), self._matrix(user)
                tables.setdefault(table, (user.demand, []))[1].append(user)
        rows: dict[str, _Rows] = {}
        for (_, matrix), (path, users) in tables.items():
            with self._source(path) as source:
                names = classes_in(source.aside(), matrix)  # the reader will tell its findings
            rows |= _divide_table(path, users, names)
        return rows


def of_class(user: ClassSettings | None) -> str:
    """The words that follow a noun to say whose it is."""
    return "" if user is None else f" of class {user.name}"


def _advising_name(message: Message, path: Path) -> Message:
    """The option ``matrix`` is for the trips alone. Other files take its value after their path."""
    parts = [
        f"{path}:NAME" if isinstance(part, Option) and part.name == "matrix" else part
        for part in message.parts
    ]
    return Message(*parts, kind=message.kind, place=message.place)


# The network.


def network_options(settings: NetworkSettings) -> dict[str, Any]:
    """The options of :func:`torcheq.read_network` that the settings stand for."""
    options = dict(vars(settings))
    del options["background"]
    options["columns"] = options.pop("column") or {}
    if options.pop("no_turns"):
        options["turns"] = False
    if isinstance(settings.zones, tuple):
        options["zones"] = [spelled(zone) for zone in settings.zones]
    if isinstance(settings.delay, Mapping):
        options["delay"] = _delay_by_type(settings.delay)
    return options


def _delay_by_type(named: Mapping[str | None, NamedDelay]) -> delays.Delay:
    def function(delay: NamedDelay) -> delays.Delay:
        kind = getattr(delays, DELAYS[delay.name])
        if delay.argument is not None and not fields(kind):
            raise InputError(Option("delay", delay.name), " takes nothing after a colon.")
        return kind() if delay.argument is None else kind(delay.argument)

    default = function(named.get(None, NamedDelay("bpr")))
    by_type = {spelled(kind): function(delay) for kind, delay in named.items() if kind is not None}
    return delays.ByType(by_type, default) if by_type else default


def _on_device(network: Network, device: str) -> Network:
    try:
        network.capacity.to(device).cpu()  # some devices, such as "meta", hold no numbers
        return network.to(device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(Option("device", device), f" cannot be used: {error}") from None


# The user classes.


def _listed_classes(study: Study, task: Task) -> list[ClassSettings]:
    """The classes of the file and then the others. One that names no trips takes the study's."""
    classes = list(study.classes)
    if study.classes_file is not None:
        note_input(study.classes_file)
        classes = classes_in_file(study.classes_file) + classes
    classes = [
        replace(user, demand=user.demand or study.demand_file, model=_model_for(task, user))
        for user in classes
    ]
    if classes and study.demand_file not in (None, *(user.demand for user in classes)):
        raise InputError(
            f"Every class names its own demand, so the trips in {study.demand_file} would go "
            "unused. Leave DEMAND out, or add a class for it."
        )
    for user in classes:
        if user.pce is not None and user.pce > _MOST_LIKELY_PCE:
            warn(
                f"Class {user.name!r}: each vehicle counts as {user.pce:g} cars. Check its pce: a "
                "truck's is about 2."
            )
    return classes


def _model_for(task: Task, user: ClassSettings) -> ModelSettings:
    """What a class says of its model, as far as the task takes it. One file may serve them all."""
    settings = stated(user.model)
    taken = {name: settings[name] for name in settings if name in (*task.value, "gamma")}
    if idle := [name for name in settings if name not in taken]:
        warn(f"Class {user.name!r}: this command does not use the key {some(idle, most=20)}.")
    return ModelSettings(**taken)


# How the classes that read one table of trips divide it.


class _Rows(NamedTuple):
    """A class's trips: a ``share`` of the rows that the readers find for ``user_class``."""

    user_class: str | None
    share: float


def _divide_table(path: Path, users: list[ClassSettings], names: list[str]) -> dict[str, _Rows]:
    """Each class's part of a table whose class column holds ``names``, if it has such a column."""
    rows = {user.name: user.class_ or spelling_of(user.name, names) for user in users}
    shares = {user.name: 1.0 if user.share is None else user.share for user in users}
    if names:
        claimed = {spelling_of(name, names) for name in rows.values() if name}
        unnamed = [name for name in rows if not rows[name]]
        empty = [name for name in _classes_without_trips(path) if name in unnamed]
        shares |= dict.fromkeys(empty, 0.0)
        for name in unnamed:
            rows[name] = "all"
            if name not in empty:
                _check_taking_all(path, name, shares, names, any_claimed=any(claimed))
        if claimed and None not in claimed and "all" not in rows.values():
            _warn_of_unclaimed(path, shares, names, claimed)
    for name, share in shares.items():
        warn_of_percentage(name, share)
    for taken in dict.fromkeys(rows.values()):
        sharing = {name: share for name, share in shares.items() if rows[name] == taken and share}
        _warn_of_excess(path, sharing)
    return {name: _Rows(rows[name], shares[name]) for name in rows}


def _check_taking_all(
    path: Path, name: str, shares: dict[str, float], names: list[str], any_claimed: bool
) -> None:
    """A class that the table does not name may take all of it, unless that counts trips twice."""
    if len(names) == 1:
        counts_twice = any_claimed and shares[name] == 1
    else:
        counts_twice = any_claimed or (len(shares) > 1 and sum(shares.values()) > _WHOLE)
    lack = f"{path} has no rows of the class {name!r}, only of {listing(names)}"
    advice = "Say whose rows it takes with the key class, as in class=NAME or class=all."
    if counts_twice:
        raise InputError(f"{lack}. {advice}")
    warn(f"{lack}, so it takes its trips from all of them. {advice}")


def _warn_of_unclaimed(
    path: Path, shares: dict[str, float], names: list[str], claimed: set[str | None]
) -> None:
    """Tell of trips that no class takes: whole classes, or what the shares leave of each."""
    if unread := [name for name in names if name not in claimed]:
        warn(f"{path}: the trips of {listing(unread)} were left out. Add a user class for each.")
    if len(claimed) > 1 and all(shares.values()) and abs(sum(shares.values()) - 1) < 1e-9:
        warn(f"{path} has rows for each class, so each share is of that class's own trips.")


def _warn_of_excess(path: Path, shares: dict[str, float]) -> None:
    """One class may take all the trips, and others a share on top. No other excess is usual."""
    on_top = list(shares.values())
    if 1 in on_top:
        on_top.remove(1)
    if 1 in on_top or (sum(on_top) > _WHOLE and max(on_top) <= 1):
        warn(
            f"The classes {', '.join(shares)} share the trips in {path}, and together take "
            f"{sum(shares.values()):g} times them. Check each one's share, or give each its own."
        )


def warn_of_percentage(name: str, share: float) -> None:
    """Call this where a share is applied, since it says so."""
    if share > 1:
        warn(
            f"Class {name!r}: a share of {share:g} multiplies the trips by {share:g}. If it means "
            f"{share:g}%, write {share / 100:g}."
        )


def _classes_without_trips(path: Path) -> list[str]:
    """If the trips are a saved result's, its classes that had none, and so have no rows."""
    folder = path if path.is_dir() else path.parent
    if path.is_dir() or path.name in listed(folder, SUMMARY):
        with suppress(KeyError, TypeError, AttributeError):  # the summary may have been edited
            classes = read_index(folder, SUMMARY)["classes"]
            return [name for name, totals in classes.items() if not totals["trips"]]
    return []
