"""Reading a study's files: its network, each class's trips, and its tables of pairs and counts.

All are read into one report. A file that cannot be used leaves its errors there, and gives values
that only stand in for its own, so that one error can list the faults of all the files.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from .. import delays
from ..analysis.measures import kept_column
from ..analysis.validation import Sites
from ..demand.purpose import SHARE_TOLERANCE
from ..errors import InputError, Message, Option, some, warn
from ..io.counts import counts_in, sites_by_class
from ..io.formats.tntp import Tntp
from ..io.labels import Index, spelled
from ..io.networks.files import network_in
from ..io.networks.options import NetworkOptions
from ..io.report import Reading, Report, listing
from ..io.source import Source, as_path
from ..io.staging import SUMMARY, listed, note_input, read_index
from ..io.table import spelling_of
from ..io.trips import NOT_TRIPS, check_alone, classes_in, read_trips
from ..io.vocabulary import bare
from ..network import FACTORS, Network
from ..network.uses import barred_links
from ..solving.arguments import named_links
from ..solving.pivots import without_removed
from .notation import DELAYS, MatrixFile, NamedDelay, did_you_mean, split_link_ids
from .saved_base import SavedBases
from .settings import (
    NO_COLUMN,
    ClassSettings,
    ModelSettings,
    NetworkSettings,
    PeriodSettings,
    PurposeSettings,
    ReadingSettings,
    Study,
    Task,
    Trips,
    TripSettings,
    changed,
    classes_in_file,
    keys_of,
    stated,
)

Reader: TypeAlias = Callable[..., np.ndarray | Tensor]

_MOST_LIKELY_PCE = 10  # even a road train counts for less
_MOST_LIKELY_RATE = 10
_WHOLE = 1.001  # shares such as 0.334, 0.334 and 0.333 still make one


class Inputs:
    """A study's files. Each is read when it is first needed.

    Where a method takes a user class, None stands for the trips of a study without classes.

    Attributes:
        study: with all its classes listed, and with what it takes from a saved base filled in.
        report: what was found in them.
        period: the period whose network, classes and counts these are. Else it has no name.
        bases: the saved results that its models pivot on.
        paths: each file so far by its role, such as ``"demand of class truck"``.
        dropped: by class, the trips that were left out because the network lacks their zones.
    """

    def __init__(self, study: Study, task: Task, report: Report, keep: Sequence[str] = ()) -> None:
        """``keep`` names the columns of links that are needed besides the study's own."""
        self.study = study
        self._keep = keep
        self.report = report
        self._demands: dict[str | None, Tensor | None] = {}
        self.period = PeriodSettings("")
        self.bases = SavedBases([period.name for period in study.periods])
        self.dropped: dict[str | None, float] = {}
        classes = [self._with_file_factors(user) for user in _listed_classes(study, task)]
        purposes = _with_trips(study.purposes, study, task)
        self.study = self.bases.complete(replace(study, classes=classes, purposes=purposes))
        if study.periods or study.purposes:
            self.study = _whole_day(self.study)

        named = {"model": study.model_file, "network": study.network_file}
        named["classes"] = study.classes_file
        named |= {f"demand{of_class(user)}": self.demand_file(user) for user in self.study.users}
        named |= stated(study.network)
        for period in study.periods:
            own = {"network": period.network_file} | stated(period.network)
            named |= {f"{role} of period {period.name}": path for role, path in own.items()}
        self.paths = {role: path for role, path in named.items() if isinstance(path, Path)}
        if study.model_file is not None:
            note_input(study.model_file)

    def in_period(self, period: PeriodSettings) -> Inputs:
        """The inputs of one period of a day. They have readings of their own."""
        study = self.study
        changes = stated(period.network)
        changes.pop("closed_links", None)  # which come on top of the day's
        if changes.keys() & {"turns", "no_turns"}:
            changes = {"turns": None, "no_turns": False} | changes
        inputs = copy(self)
        inputs.period = period
        inputs.bases = self.bases.in_period(period.name)
        inputs.report = replace(self.report, readings=defaultdict(Reading))
        inputs.study = replace(
            study,
            network_file=period.network_file or study.network_file,
            network=changed(study.network, changes),
            reading=changed(study.reading, stated(period.reading)),
            classes=[
                changed(user, period.classes.get(user.name, user).prices) for user in study.classes
            ],
        )
        # What other periods read is no sign of something left out.
        ignored = _others_columns(inputs.study)
        inputs.study = replace(
            inputs.study, reading=changed(inputs.study.reading, {"ignore": ignored})
        )
        return inputs

    @cached_property
    def network(self) -> Network:
        try:
            return self._read_network()
        except InputError as error:
            self.report.fail(error.message)
            for user in self.study.users:
                if path := self.demand_file(user):
                    with self.report.catching():
                        check_alone(self._source_of(user, path), *self._place_in_file(user))
            raise

    def _read_network(self) -> Network:
        study = self.study
        options = _network_options(study.network)
        toll_factors = [user.toll_factor for user in study.classes]
        if toll_factors and None not in toll_factors:
            options.setdefault("toll_factor", toll_factors[0])  # or the reader would ask for one
        users = [*study.classes, *(x for period in study.periods for x in period.classes.values())]
        priced = [name for user in users for name in (user.toll, user.link_costs)]
        kept = [*study.network.keep, *self._keep, *priced]
        options["keep"] = [name for name in dict.fromkeys(kept) if name not in (None, NO_COLUMN)]
        source = self.source(study.network_file)
        columns = dict(source.columns)
        for user in study.users:  # the reader looks for the zones in their files
            if user is not None and user.demand is not None:
                columns |= self._source_of(user, user.demand).columns
        source = replace(source, columns=columns, is_first=True)
        options |= {"columns": source.chosen, "zones_from": self._zone_files()}
        network = network_in(source, NetworkOptions.of(**options))
        if study.network.background is not None:
            with self.report.catching():
                source = replace(self.source(study.network.background), zeros="real")
                flows = counts_in(source, network, None, None)
                network = network.replace(background=np.nan_to_num(flows))
        network = self.bases.complete_network(network, study)
        closures = [study.network.closed_links, self.period.network.closed_links]
        with self.report.catching():
            if (closed := self._closure(network, closures, None)) is not None:
                is_open = True if network.open_links is None else network.open_links
                network = network.replace(open_links=~closed & is_open)
        return _on_device(network, study.solver.device)

    def network_of(self, user: TripSettings | None) -> Network:
        """The network with a class's own cost factors."""
        if user is None:
            return self.network
        factors = {name: value for name, value in stated(user).items() if name in FACTORS}
        return self.network.replace(**factors) if factors else self.network

    def demand_file(self, user: TripSettings | None) -> Path | None:
        return self.study.demand_file if user is None else user.demand

    def trips(self, user: TripSettings | None, may_be_sparse: bool = False) -> Tensor:
        """A class's matrix, ``[zones, zones]``."""
        if self.holds_totals(user):
            self.report.fail(Message(NOT_TRIPS, place=str(self.demand_file(user))))
        elif (trips := self._demand(user)) is not None:
            if trips.is_sparse and not may_be_sparse:
                source = self.source(cast(Path, self.demand_file(user)))
                source.require_zones(len(trips), ", which the network has,")
                return trips.to_dense()
            return trips
        return self._stand_in

    def totals(self, user: TripSettings | None) -> Tensor:
        """A class's departures and arrivals, ``[2, zones]``."""
        if (totals := self._demand(user)) is not None and self.holds_totals(user):
            return totals[0]
        trips = self.trips(user)
        if self.study.model_of(user).intrazonal is False:
            trips = trips.clone().fill_diagonal_(0)
        return torch.stack([trips.sum(1), trips.sum(0)])

    def holds_totals(self, user: TripSettings | None) -> bool:
        demand = self._demand(user)
        return demand is not None and demand.dim() == 3

    def class_terms(self, user: ClassSettings) -> dict[str, Any]:
        """The keywords of :class:`UserClass` for all that a class is, other than its trips."""
        network = self.network
        terms = {name: x for name, x in stated(user).items() if name in ("pce", *FACTORS)}
        if user.toll is not None or user.toll_multiple is not None:
            toll = network.toll if user.toll is None else self._column(user.toll)
            terms["toll"] = toll if user.toll_multiple is None else user.toll_multiple * toll
        has_factor = "toll_factor" in terms or self.study.network.toll_factor is not None
        if user.toll is not None and terms["toll"].any() and not has_factor:
            advice = Option("toll_factor"), ", the time that one unit of toll is worth."
            self.report.fail(Message(f"Class {user.name!r} has tolls. Give ", *advice))
        if user.link_costs is not None:
            terms["link_costs"] = self._column(user.link_costs)
        then = self.period.classes.get(user.name, user)
        closed = self._closure(network, [user.closed_links, then.closed_links], user)
        if closed is not None:
            terms["closed_links"] = closed
        if base := self.bases.of(self.study.model_of(user)):
            terms |= base.link_terms(user.name, network, stated=terms)
        return terms

    def _column(self, name: str) -> Tensor:
        # The reader has reported a column that is missing.
        if name not in self.network._features.column_names:
            return torch.zeros_like(self.network.toll)
        return kept_column(self.network, name)

    def _closure(
        self, network: Network, lists: Sequence[Sequence[str] | None], user: ClassSettings | None
    ) -> Tensor | None:
        """The mask of the links that are closed to a class or to all, if any list is given."""
        if not (given := [texts for texts in lists if texts is not None]):
            return None
        what = "closed_links" + (f" of class {user.name!r}" if user else "")
        links = Index(network.link_ids)
        ids = []
        for texts in given:
            if isinstance(texts, str):
                texts = split_link_ids(texts, what, lambda text: links.find([text])[0] >= 0)
            ids += [typed_id(links, text) for text in texts]
        for base in self.bases.loaded.values():
            ids = without_removed(ids, base.result.network, network)
        closed = torch.zeros_like(network.toll, dtype=torch.bool)
        shut = None if user is None else barred_links(network, user.name)
        closed[named_links(network, ids, what, shut)] = True
        return closed

    def counts(self, path: Path, fitted: bool) -> dict[str | None, Sites]:
        """The counts of each class that has any, and under None those of all traffic."""
        period = self.period.name
        self.paths[f"counts of period {period}" if period else "counts"] = path
        names = [user.name for user in self.study.classes]
        with self.report.catching():
            return sites_by_class(self.source(path), self.network.to("cpu"), names, fitted)
        return {}

    def read(self, reader: Reader, role: str, file: MatrixFile, **options: object) -> Tensor:
        """The matrix that ``reader(source, network, matrix, **options)`` finds in a file."""
        self.paths[role] = file.path
        report = self.report
        told = [(found, len(found)) for found in (report.warnings, report.errors, report.brief)]
        values = self._stand_in
        with report.catching():
            read = reader(self.source(file.path), self.network.to("cpu"), file.matrix, **options)
            values = torch.as_tensor(read, device=values.device)
        for found, earlier in told:
            found[earlier:] = [_advising_name(message, file.path) for message in found[earlier:]]
        return values

    def source(self, path: Path) -> Source:
        """A file other than the network's, which takes only the columns that name it."""
        options = stated(self.study.reading)
        for name in "matrix", "lookup":
            options.pop(name, None)
        options["columns"] = options.pop("column", {})
        return Source(as_path(path), self.report, **options, is_first=False)

    def _source_of(self, user: TripSettings | None, path: Path) -> Source:
        """A file of trips, with the columns and rows that a class or purpose has chosen in it."""
        source = self.source(path)
        if user is None:
            return source
        columns = {f"{path}:{role}": name for role, name in (user.column or {}).items()}
        where = {f"{path}:{name}": value for name, value in (user.where or {}).items()}
        return replace(
            source, columns={**source.columns, **columns}, where={**source.where, **where}
        )

    def refuse_idle_choices(self, settings: ReadingSettings) -> None:
        """Once all is read: a choice of rows or columns that no file had a use for is a slip."""
        readings = self.report.readings
        sources = [(self.source(path), reading) for path, reading in readings.items()]
        for name in settings.where or ():
            if all(bare(x.unqualified(name)) not in map(bare, y.defaults) for x, y in sources):
                fault = f"No file has a column {name!r} for "
                self.report.fail(Message(fault, Option("where"), " to pick rows by."))
        for role, column in (settings.column or {}).items():
            is_used = any(x.unqualified(role) in y.columns for x, y in sources)
            if ":" in role and column and not is_used:
                fault = " was not used. Check the file's name, and the role."
                self.report.fail(Message(Option("column", {role: column}), fault))

    @property
    def _stand_in(self) -> Tensor:
        zeros = np.zeros((self.network.num_zones,) * 2)  # which take no memory until written to
        return torch.from_numpy(zeros).to(self.network.capacity)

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
        with suppress(InputError):
            if (source := self.source(user.demand).aside()).format == "tntp":
                factors = Tntp(source).factors()
        settled = stated(self.study.network) | stated(user)
        return replace(user, **{name: factors[name] for name in factors if name not in settled})

    def _demand(self, user: TripSettings | None) -> Tensor | None:
        """A class's trips ``[zones, zones]`` or totals ``[1, 2, zones]``, if they can be read."""
        name = user.name if user else None
        if name not in self._demands:
            self._demands[name] = None
            with self.report.catching():
                self._demands[name] = self._read_demand(user)
        return self._demands[name]

    def _read_demand(self, user: TripSettings | None) -> Tensor:
        path = self.demand_file(user)
        if path is None:
            if user is None:
                raise InputError("Name the trips: a DEMAND file after NETWORK, or user classes.")
            raise InputError(f"{user.title} has no trips. Give it a demand, or name DEMAND.")
        rows = _Rows(None, 1.0) if user is None else self._rows[user.name]
        network = self.network_of(user).to("cpu")
        report = self.report
        report.dropped = report.dropped_arrivals = 0.0
        place = *self._place_in_file(user), rows.user_class
        source = self._source_of(user, path)
        with self._read_as(user):
            values = read_trips(source, network, *place, self.study.solver.unreachable, None)
        # The two differ only in a table of totals, where the sum that is met is the one to count.
        model = self.study.model_of(user)
        met = model.balance if model.margins in (None, "both") else model.margins
        dropped = report.dropped_arrivals if met == "arrivals" else report.dropped
        factor = rows.share * (model.growth or 1.0)
        self.dropped[user.name if user else None] = factor * dropped
        values = np.array([values]) if isinstance(values, tuple) else values
        return factor * torch.as_tensor(values, device=self.network.device)

    @contextmanager
    def _read_as(self, user: TripSettings | None) -> Iterator[None]:
        """Keep apart the reading of a file from which each takes its own columns or rows."""
        if user is None or not (user.column or user.where or user.matrix):
            yield
            return
        readings, own = self.report.readings, defaultdict[Path, Reading](Reading)
        self.report.readings = own
        try:
            yield
            if user.demand is not None:
                chosen: dict[str, Any] = {"columns": user.column or {}, "where": user.where or {}}
                Source(user.demand, self.report, **chosen).require_used()
        finally:
            self.report.readings = readings
            merge_readings(readings, own, user.name)

    def _place_in_file(self, user: TripSettings | None) -> tuple[str | None, str | None]:
        """The matrix and the lookup of a class's trips."""
        common = self.study.reading
        if user is None:
            return common.matrix, common.lookup
        return user.matrix or common.matrix, user.lookup or common.lookup

    @cached_property
    def _rows(self) -> dict[str, _Rows]:
        """For each class with a file of trips, its part of that file."""
        tables: dict[object, tuple[Path, list[TripSettings]]] = {}
        for user in self.study.users:
            if user is not None and user.demand is not None:
                part = self._place_in_file(user)[0], str(user.column), str(user.where)
                tables.setdefault((user.demand.absolute(), part), (user.demand, []))[1].append(user)
        rows: dict[str, _Rows] = {}
        for path, users in tables.values():
            source = self._source_of(users[0], path)
            matrix, _ = self._place_in_file(users[0])
            names = []
            with suppress(InputError):  # the reader will tell its findings
                names = classes_in(source.aside(), matrix)
            rows |= _divide_table(source, users, names)
        return rows


def typed_id(links: Index, text: str) -> Hashable:
    """The id that typed text means: a link's, or else what the readers would make of it."""
    (place,) = links.find([text])
    return spelled(text) if place < 0 else links.ids[place]


def of_class(user: TripSettings | None) -> str:
    """The words that follow a noun to say whose it is."""
    return "" if user is None else f" of {user.NOUN} {user.name}"


def merge_readings(common: dict[Path, Reading], own: Mapping[Path, Reading], name: str) -> None:
    """Add the readings of a period or a purpose. What differs from others' bears its name."""
    for path, reading in own.items():
        known = common.setdefault(path, reading)
        for entries, more in (known.columns, reading.columns), (known.defaults, reading.defaults):
            for key, value in [*more.items()]:
                entries[key if entries.get(key, value) == value else f"{key} of {name}"] = value
        known.unread = [column for column in known.unread if column in reading.unread]


def _advising_name(message: Message, path: Path) -> Message:
    """The option ``matrix`` is for the trips alone. Other files take its value after their path."""
    parts = [
        f"{path}:NAME" if isinstance(part, Option) and part.name == "matrix" else part
        for part in message.parts
    ]
    return Message(*parts, kind=message.kind, place=message.place)


# The network.


def _network_options(settings: NetworkSettings) -> dict[str, Any]:
    """The options of :func:`torcheq.read_network` that the settings stand for."""
    options = stated(settings)
    for name in "background", "closed_links":
        options.pop(name, None)
    if options.pop("no_turns", False):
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
    if not study.periods:
        classes = _with_trips(classes, study, task)
    for user in classes:
        if user.pce is not None and user.pce > _MOST_LIKELY_PCE:
            warn(
                f"Class {user.name!r}: each vehicle counts as {user.pce:g} cars. Check its pce: a "
                "truck's is about 2."
            )
    return classes


def _with_trips(users: Sequence[Trips], study: Study, task: Task) -> list[Trips]:
    """The classes or purposes, with the study's trips where they name none."""
    users = [
        replace(user, demand=user.demand or study.demand_file, model=_model_for(task, user))
        for user in users
    ]
    if users and study.demand_file not in (None, *(user.demand for user in users)):
        noun = users[0].NOUN
        raise InputError(
            f"Every {noun} names its own demand, so the trips in {study.demand_file} would go "
            f"unused. Leave DEMAND out, or add a {noun} for it."
        )
    return users


def _model_for(task: Task, user: TripSettings) -> ModelSettings:
    """What a class says of its model, as far as the task takes it. One file may serve them all."""
    settings = stated(user.model)
    taken = {name: settings[name] for name in settings if name in (*task.settings, "gamma")}
    if idle := [name for name in settings if name not in taken]:
        warn(f"{user.title}: this command does not use the key {some(idle, most=20)}.")
    return ModelSettings(**taken)


# A day.


def _whole_day(study: Study) -> Study:
    """The study with a class for each purpose, if it has classes. All its parts must fit."""
    names = [user.name for user in study.classes]
    only = names[0] if len(names) == 1 else None
    purposes = [replace(purpose, class_=purpose.class_ or only) for purpose in study.purposes]
    study = replace(study, purposes=purposes)
    if faults := [*_faults_of_day(study)]:
        place = str(study.model_file or "The day")
        raise InputError(f"\n{place}: ".join(faults), place=place)
    return study


def _faults_of_day(study: Study) -> Iterator[str]:
    if not (study.periods and study.purposes):
        yield "a day needs both [periods.NAME] and [purposes.NAME], which say when trips are made."
        return
    classes = [user.name for user in study.classes]
    periods = [period.name for period in study.periods]

    def unknown(noun: str, name: str, known: list[str]) -> str:
        advice = did_you_mean(name, known) or f"There is {some(known) or 'none'}."
        return f"names the {noun} {name!r}, which the day lacks. {advice}"

    for user in study.classes:
        keys = [key for key in stated(user) if key in (*keys_of(TripSettings), "class_")]
        if keys := [key.removesuffix("_") for key in (*keys, *stated(user.model))]:
            yield f"in a day the purposes have the trips: class {user.name!r} takes no {keys[0]}."
        if all(purpose.class_ != user.name for purpose in study.purposes):
            yield f'class {user.name!r} has no trips. Give a purpose class = "{user.name}".'
    for purpose in study.purposes:
        title = f"purpose {purpose.name!r}"
        if purpose.class_ is None and classes:
            yield f'{title} needs a class, as in class = "{classes[0]}".'
        elif purpose.class_ is not None and purpose.class_ not in classes:
            yield f"{title} {unknown('class', purpose.class_, classes)}"
        shares = [*(purpose.outward or {}).items(), *(purpose.returning or {}).items()]
        for name in dict(shares).keys() - periods:
            yield f"{title} {unknown('period', name, periods)}"
        if abs((total := sum(share for _, share in shares)) - 1) > SHARE_TOLERANCE:
            yield f"the outward and returning shares of {title} add up to {total:g}, and not to 1."
    for period in study.periods:
        for name in period.classes.keys() - classes:
            yield f"period {period.name!r} {unknown('class', name, classes)}"
        if study.network.hours is None and not _states_capacities(period):
            yield (
                f"period {period.name!r} needs hours, which multiplies hourly capacities, or "
                'capacities of its own, as in column = { capacity = "CAP_AM" }.'
            )


def _states_capacities(period: PeriodSettings) -> bool:
    own = stated(period.network).keys() | stated(period.reading).keys()
    return (
        bool(own & {"hours", "capacities", "lane_capacities", "where", "sheet", "layer"})
        or period.network_file is not None
        or any("capacity" in role for role in period.reading.column or ())
    )


def _others_columns(study: Study) -> list[str]:
    """The columns that some period reads, other than those which this one's study has chosen."""
    own = (study.reading.column or {}).values()
    named = (x for period in study.periods for x in (period.reading.column or {}).values())
    stems = [name for name in named if name and name not in own]
    forms = ("{}", "{}_AB", "{}_BA", "AB_{}", "BA_{}")
    return [form.format(stem) for stem in stems for form in forms]


# How the classes that read one table of trips divide it.


class _Rows(NamedTuple):
    """A class's trips: a ``share`` of the rows that the readers find for ``user_class``."""

    user_class: str | None
    share: float


def _divide_table(source: Source, users: list[TripSettings], names: list[str]) -> dict[str, _Rows]:
    """Each class's part of a table whose class column holds ``names``, if it has such a column."""
    empty = _classes_without_trips(source.path)
    noun, key = users[0].NOUN, users[0].ROWS_KEY
    rows = {}
    for user in users:
        taken = user.rows_taken or spelling_of(user.name, names)
        share = 1.0 if user.share is None else user.share
        if names and not taken and share and user.name not in empty:
            source.fail(
                f"has no rows of the {noun} {user.name!r}, only of {listing(names)}. Say whose "
                f"rows it takes with the key {key}, as in {key}=NAME or {key}=all."
            )
        rows[user.name] = _Rows("all", 0.0) if names and not taken else _Rows(taken, share)
        warn_of_percentage(user, share)
    claimed = [part.user_class for part in rows.values()]
    spellings = [spelling_of(name, names) for name in claimed if name]
    takes_all = any(part.user_class == "all" and part.share for part in rows.values())
    left = [name for name in names if name not in spellings]
    if left and ("all" in names or not takes_all):
        source.fail(
            f"no {noun} takes the trips of {listing(left)}. Add a {noun} for each, with "
            "share=0 to leave its trips out."
        )
    shares = [part.share for part in rows.values()]
    is_by_name = len(set(claimed)) > 1 and not any(user.rows_taken for user in users)
    if is_by_name and all(shares) and abs(sum(shares) - 1) < 1e-9:
        source.fail(
            f"has rows for each {noun}, and those have shares that add up to 1. Leave the shares "
            f"out, or say what each is of: {key}=all, or its own rows, as in {key}=NAME."
        )
    for taken in dict.fromkeys(claimed):
        sharing = [name for name, part in rows.items() if part.user_class == taken and part.share]
        _check_shares(source, [user for user in users if user.name in sharing])
    return rows


def _check_shares(source: Source, users: list[TripSettings]) -> None:
    """Of classes with the same trips, one may take them all and others a share on top."""
    names = some([user.name for user in users], most=20)
    shares = [user.share for user in users if user.share is not None]
    if len(users) - len(shares) > 1:
        source.fail(
            f"{names} would each take all its trips. Give each a share, as in "
            "share=0.9, or a demand of its own."
        )
    elif len(shares) > 1 and abs(sum(shares) / 100 - 1) < _WHOLE - 1:
        source.fail(f"the shares of {names} add up to 100. Write fractions: 0.92 for 92%.")
    elif sum(share for share in shares if share < 1) > _WHOLE:
        source.warn(f"{names} together take {sum(shares):g} times its trips.", kind="shares")


def warn_of_percentage(user: TripSettings, share: float) -> None:
    """Call this where a share is applied, since it says so."""
    is_rate = isinstance(user, PurposeSettings)  # such as the trips of a household
    if share > (_MOST_LIKELY_RATE if is_rate else 1):
        warn(
            f"{user.title}: a share of {share:g} multiplies the trips by {share:g}. If it means "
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
