"""What describes a study, as plain data.

Each setting is defined once, as a field of a dataclass with its :class:`Key`. The command line
makes its flag and help from that, so ``toll_factor`` is ``--toll-factor``, and :func:`from_keys`
reads it from a table of keys, as in a model file. A setting that is None was not stated: a saved
base or a default supplies it.
"""

# `setting` returns a dataclass's field, which the linter takes for a shared default.
# ruff: noqa: RUF009

from __future__ import annotations

import dataclasses
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeVar

from ..errors import InputError, Option
from . import notation
from .notation import MatrixFile, Mode, NamedDelay, Nearest, Parser

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

    from ..delays import Delay

Settings = TypeVar("Settings", bound="DataclassInstance")


@dataclass(frozen=True)
class Key:
    """How a setting is given.

    Attributes:
        kind: a plain type, a range of whole numbers, a tuple of choices, or a parser.
        metavar: what stands for the value in the help.
        repeats: whether it may be given many times.
        words: how many words follow its flag.
    """

    kind: type | range | tuple[str, ...] | Parser
    help: str
    metavar: str | None = None
    repeats: bool = False
    words: int = 1

    @property
    def parser(self) -> Parser | None:
        return None if isinstance(self.kind, type | range | tuple) else self.kind

    def read(self, value: object, what: str, folder: Path) -> object:
        """The setting for a key's value. Paths start from ``folder``."""
        values: list[Any] = value if isinstance(value, list) else [value]
        if self.parser is not None:
            return self.parser(values if self.repeats else value, what, folder)
        if self.repeats:
            if not all(isinstance(words, list) and len(words) == self.words for words in values):
                raise InputError(f"{what} must be a list of lists, each [{self.metavar}].")
            return tuple(tuple(map(str, words)) for words in values)
        if isinstance(self.kind, tuple):
            return notation.choice(value, what, self.kind)
        if self.kind is int or isinstance(self.kind, range):
            allowed = self.kind if isinstance(self.kind, range) else None
            return notation.whole_number(value, what, allowed)
        if self.kind is float:
            return notation.number(value, what)
        if self.kind is bool:
            return notation.truth(value, what)
        text = notation.text(value, what)
        return folder / text if self.kind is Path else text


def setting(
    kind: type | range | tuple[str, ...] | Parser,
    help: str,
    metavar: str | None = None,
    *,
    default: object = None,
    repeats: bool = False,
    words: int = 1,
) -> Any:
    """A dataclass's field that users can set."""
    key = Key(kind, help, metavar, repeats, words)
    return dataclasses.field(default=default, metadata={"key": key})


def _switch(help: str) -> Any:
    return setting(bool, help, default=False)


def _repeated(kind: type | Parser, help: str, metavar: str, words: int = 1) -> Any:
    return setting(kind, help, metavar, default=(), repeats=True, words=words)


def _table(kind: Parser, help: str, metavar: str) -> Any:
    return setting(kind, help, metavar, repeats=True)


def keys_of(settings: DataclassInstance | type) -> dict[str, Key]:
    """Each setting of a dataclass, by the name of its field."""
    fields = dataclasses.fields(settings)
    return {field.name: field.metadata["key"] for field in fields if "key" in field.metadata}


def stated(settings: DataclassInstance) -> dict[str, Any]:
    """The settings that differ from their defaults, by name."""
    values = {name: getattr(settings, name) for name in keys_of(settings)}
    return {name: value for name, value in values.items() if value != getattr(type(settings), name)}


def spelled_keys(*kinds: type) -> list[str]:
    """The keys of some kinds of settings. ``class_`` is ``class``, which Python keeps."""
    return [name.removesuffix("_") for kind in kinds for name in keys_of(kind)]


def values_of(kind: type, table: Mapping[str, object], place: str, folder: Path) -> dict[str, Any]:
    """The settings of one kind that a table gives, by the names of their fields."""
    return {
        name: key.read(table[spelled], f"{place}: {spelled}", folder)
        for name, key in keys_of(kind).items()
        if (spelled := name.removesuffix("_")) in table
    }


def from_keys(
    kind: type[Settings], table: Mapping[str, object], place: str, folder: Path, **fields: object
) -> Settings:
    """The settings of one kind that a table gives, with any further ``fields``."""
    return kind(**fields, **values_of(kind, table, place, folder))


def changed(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """The settings with some changed. One of entries, such as ``column``, keeps its others."""
    merged: dict[str, Any] = {}
    for name, new in changes.items():
        if isinstance(old := getattr(settings, name), Mapping) and isinstance(new, Mapping):
            merged[name] = {**old, **new}
        elif name in ("ignore", "keep", "zeros"):
            merged[name] = (*old, *new)
    return dataclasses.replace(settings, **{**changes, **merged})


@dataclass(frozen=True)
class NetworkSettings:
    """How to read the network. Most are the options of :func:`torcheq.read_network`."""

    toll_factor: float | None = setting(float, "The time that one unit of toll is worth.")
    distance_factor: float | None = setting(float, "The time that one unit of length is worth.")
    zones: int | tuple[str, ...] | Path | None = setting(
        notation.zones, "The zones: nodes 1 to N, 4,8,15, or a file's.", "N|IDS|FILE"
    )
    through_zones: bool | None = setting(bool, "May routes pass zones?")
    nodes: Path | None = setting(Path, "A table or layer of nodes.", "FILE")
    turns: Path | None = setting(Path, "A table of turn penalties and bans.", "FILE")
    no_turns: bool = _switch("Leave the network's own table of turns unread.")
    length_unit: str | None = setting(("m", "km", "ft", "mi"), "The network's lengths.")
    speed_unit: str | None = setting(("km/h", "mph", "m/s"), "The network's speeds.")
    time_unit: str | None = setting(("s", "min", "h"), "The network's times.")
    capacity_per: str | None = setting(("lane", "link"), "What a capacity is for.")
    hours: float | None = setting(float, "The period's length. It multiplies hourly capacities.")
    speeds: Mapping[str, float] | None = _table(
        notation.numbers_by_name, "For blank cells, by type of road, in km/h.", "TYPE=N"
    )
    lane_capacities: Mapping[str, float] | None = _table(
        notation.numbers_by_name, "For blank cells, by type, in vehicles an hour.", "TYPE=N"
    )
    capacities: Path | None = setting(Path, "A table of capacities by type and lanes.", "FILE")
    typical: bool = _switch("Fill other blanks with round figures for the type of road.")
    uses: Mapping[str, Sequence[str]] | None = _table(
        notation.uses, "The classes that a link's use or letter stands for.", "USE=CLASS,..."
    )
    keep: Sequence[str] = _repeated(notation.names, "Columns to keep with the links.", "NAME")
    crs: str | None = setting(str, "The system of the coordinates, such as EPSG:3735.", "NAME")
    layer: str | None = setting(str, "The layer of links in a GIS file.", "NAME")
    sheet: str | None = setting(str, "The sheet of links in a workbook.", "NAME")
    delay: Mapping[str | None, NamedDelay] | Delay | None = setting(
        notation.delays,
        f"For all links or one type: {', '.join(notation.DELAYS)}.",
        "[TYPE=]NAME[:ARG]",
        repeats=True,
    )
    background: Path | None = setting(
        Path, "Fixed flow on links, which slows them but is not assigned.", "FILE"
    )
    closed_links: tuple[str, ...] | str | None = setting(
        notation.link_ids, "The links that nobody may use.", "IDS"
    )

    def __post_init__(self) -> None:
        if self.no_turns and self.turns is not None:
            raise InputError(
                "Give ", Option("turns"), " or ", Option("no_turns", True), ", but not both."
            )


@dataclass(frozen=True)
class ReadingSettings:
    """Where the trips are in their file, and how all the files are written."""

    matrix: str | None = setting(str, "The matrix, sheet or column of DEMAND.", "NAME")
    lookup: str | None = setting(str, "The zone ids in an OMX file.", "NAME")
    column: Mapping[str, str | None] | None = _table(
        notation.columns, "Which column is which, such as capacity=CAP.", "[FILE:]ROLE=NAME"
    )
    header: Mapping[str, Sequence[str]] | None = _table(
        notation.headers, "The columns of a table without a header.", "FILE=NAME,..."
    )
    where: Mapping[str, object] | None = _table(
        notation.rows, "The rows to read, such as period=AM.", "[FILE:]COLUMN=VALUE"
    )
    ignore: Sequence[str] = _repeated(
        notation.words_for_files, "Columns, layers or side files to do without.", "[FILE:]NAME"
    )
    zeros: Sequence[str] = _repeated(
        notation.words_for_files, "What 0 is in counts or a mode's costs.", "[FILE:]missing|real"
    )
    decimal: str | None = setting((".", ","), "The decimal mark in tables.")
    encoding: str | None = setting(str, "Of text files that are not Unicode: cp1251, ...", "NAME")


@dataclass(frozen=True)
class ModelSettings:
    """How trips respond to costs: for a whole study, or for one of its classes."""

    growth: float | None = setting(float, "A factor on all trips or totals: 1.2 is 20% more.")
    gamma: float | None = setting(float, "The dispersion of the demand, in units of cost.")
    pivot: Path | None = setting(
        Path, "Move the trips saved there only as costs have changed.", "DIR"
    )
    elastic: MatrixFile | None = setting(
        notation.matrix_file,
        "Trips fall as costs rise above those of a result or a file.",
        "DIR|FILE",
    )
    mode: tuple[Mode, ...] = _repeated(
        notation.modes, "A mode besides the road. Repeat for each.", "NAME,costs=FILE,..."
    )
    mode_gamma: float | None = setting(float, "The dispersion among modes, in units of cost.")
    intrazonal: bool | None = setting(
        bool, "May trips stay in their zone? By default, unless a matrix has none that do."
    )
    pairs: MatrixFile | None = setting(
        notation.matrix_file, "A matrix or list that is above 0 where trips may go.", "FILE"
    )
    balance: str | None = setting(
        ("departures", "arrivals"), "The sum to keep, where the two differ."
    )
    margins: str | None = setting(
        ("both", "departures", "arrivals"), "The totals to meet. Any others are sizes."
    )
    k_factors: tuple[MatrixFile, ...] = _repeated(
        notation.matrix_files, "Factors on pairs' trips, 1 where not given.", "FILE"
    )
    prior: MatrixFile | None = setting(
        notation.matrix_file, "A seed matrix: factors that are 0 where not given.", "FILE"
    )
    pair_costs: tuple[MatrixFile, ...] = _repeated(
        notation.matrix_files, "Costs of pairs, besides their routes'.", "FILE"
    )
    terminal_costs: MatrixFile | None = setting(
        notation.matrix_file, "The cost of leaving each zone, and of arriving.", "FILE"
    )
    intrazonal_costs: MatrixFile | Nearest | None = setting(
        notation.intrazonal_costs, "The cost of a trip within each zone.", "FILE|nearest"
    )

    def __post_init__(self) -> None:
        if self.growth is not None and not 0 < self.growth < float("inf"):
            raise InputError(Option("growth", self.growth), " is no factor above 0, such as 1.2.")


# The files of factors and costs by pair of zones.
PAIR_SETTINGS = ("prior", "k_factors", "pair_costs", "terminal_costs", "intrazonal_costs")
GRAVITY_SETTINGS = ("intrazonal", "pairs", "balance", "margins", *PAIR_SETTINGS)
_RESPONSES = ("growth", "gamma", "elastic", "mode", "mode_gamma")

# What a class pays on each link. In place of a column, NO_COLUMN stands for 0 on every link.
PRICE_SETTINGS = ("toll", "toll_multiple", "link_costs")
NO_COLUMN = "0"


class Task(Enum):
    """What to do with a study. ``RUN`` and ``CHECK`` tell each model from its settings."""

    ASSIGN = auto()
    TWO_STAGE = auto()
    CALIBRATE = auto()
    ESTIMATE = auto()
    RUN = auto()
    CHECK = auto()

    @property
    def settings(self) -> tuple[str, ...]:
        """The settings of a model that the task takes."""
        fewer = {Task.ASSIGN: _RESPONSES, Task.CALIBRATE: GRAVITY_SETTINGS, Task.ESTIMATE: ()}
        return fewer.get(self, (*_RESPONSES, "pivot", *GRAVITY_SETTINGS))


@dataclass(frozen=True)
class TripSettings:
    """The trips of a class or a purpose. Its ``model`` has what replaces the study's."""

    NOUN: ClassVar[str]
    ROWS_KEY: ClassVar[str]  # the key that picks its rows from a file's column of classes

    name: str
    demand: Path | None = setting(Path, "Its trips or totals. Else the study's.")
    matrix: str | None = setting(str, "The matrix, sheet or column of that file.")
    lookup: str | None = setting(str, "The zone ids, if it is an OMX file.")
    column: Mapping[str, str | None] | None = _table(notation.columns, "Of that file.", "ROLE=NAME")
    where: Mapping[str, object] | None = _table(notation.rows, "Of that file.", "COLUMN=VALUE")
    share: float | None = setting(float, "A factor on those trips.")
    fixed: bool = _switch("Keep its matrix as it is.")
    model: ModelSettings = ModelSettings()

    @property
    def title(self) -> str:
        return f"{self.NOUN.capitalize()} {self.name!r}"

    @property
    def rows_taken(self) -> str | None:
        raise NotImplementedError

    @classmethod
    def known_keys(cls) -> list[str]:
        return [key for key in spelled_keys(cls, ModelSettings) if key != "mode"]

    @classmethod
    def from_keys(cls, name: str, table: Mapping[str, object], place: str, folder: Path) -> Self:
        notation.require_known_keys(table, cls.known_keys(), place)
        model = from_keys(ModelSettings, table, place, folder)
        return from_keys(cls, table, place, folder, name=name, model=model)


@dataclass(frozen=True)
class ClassSettings(TripSettings):
    """One user class. Its trips are vehicles. In a day it has none but those of its purposes."""

    NOUN = ROWS_KEY = "class"

    class_: str | None = setting(str, "Its name in its file's class column.")
    pce: float | None = setting(float, "Passenger cars per vehicle.")
    toll_factor: float | None = setting(float, "Its own, in place of the network's.")
    distance_factor: float | None = setting(float, "Its own, in place of the network's.")
    toll: str | None = setting(str, "The column of its tolls, in place of the network's.")
    toll_multiple: float | None = setting(float, "What it pays of each toll: 0 if it is exempt.")
    link_costs: str | None = setting(str, "The column of its added costs, in units of time.")
    closed_links: tuple[str, ...] | str | None = setting(
        notation.link_ids, "The links that it may not use."
    )

    @property
    def rows_taken(self) -> str | None:
        return self.class_

    @property
    def prices(self) -> dict[str, Any]:
        return {name: value for name, value in stated(self).items() if name in PRICE_SETTINGS}

    @classmethod
    def from_text(cls, text: str, what: str) -> ClassSettings:
        """From ``NAME,KEY=VALUE,...``."""
        name, table = notation.named_keys(text, what, "truck,share=0.1,pce=2")
        return cls.from_keys(name, table, f"{what} {text}", Path())


@dataclass(frozen=True)
class PurposeSettings(TripSettings):
    """One purpose of a day. Its trips are persons, from production to attraction."""

    NOUN = "purpose"
    ROWS_KEY = "rows"

    class_: str | None = setting(str, "The user class that makes its trips.")
    rows: str | None = setting(str, "Its name in its file's class column.")
    outward: Mapping[str, float] | None = _table(
        notation.numbers_by_name, "The shares of its trips that go out.", "PERIOD=SHARE"
    )
    returning: Mapping[str, float] | None = _table(
        notation.numbers_by_name, "The shares that come back.", "PERIOD=SHARE"
    )
    occupancy: float | None = setting(float, "The persons in a vehicle.")

    @property
    def rows_taken(self) -> str | None:
        return self.rows


Trips = TypeVar("Trips", ClassSettings, PurposeSettings)


@dataclass(frozen=True)
class PeriodSettings:
    """One period of a day: what it says in place of the study's settings.

    Attributes:
        network_file: its own file of the same links.
        reading: how to read the network and the counts.
        classes: by name, what a class pays then, and the further links that are closed to it.
    """

    name: str
    network_file: Path | None = None
    network: NetworkSettings = NetworkSettings()
    reading: ReadingSettings = ReadingSettings()
    classes: Mapping[str, ClassSettings] = dataclasses.field(default_factory=dict)
    counts: Path | None = None


def toml_in(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"{file} is not valid TOML, which must be saved as UTF-8.") from None
    except ValueError as error:
        advice = " Write paths with /, or between single quotes." if "'\\'" in str(error) else ""
        raise InputError(f"{file} is not valid TOML: {error}.{advice}") from None


def classes_in_file(file: Path) -> list[ClassSettings]:
    """The classes in a TOML file, which has a table for each."""
    tables = toml_in(file)
    if not tables or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"{file} must hold one table for each class, such as [car], and no more.")
    return [
        ClassSettings.from_keys(name, table, f"{file}, class {name!r}", file.parent)
        for name, table in tables.items()
    ]


@dataclass(frozen=True)
class SolverSettings:
    """How to solve. Most are the options of :func:`torcheq.assign`."""

    gap: float | None = setting(float, "Stop at this relative gap: 1e-8, or less for projects.")
    residual: float | None = setting(float, "Two-stage and logit: also reach this residual.")
    max_iterations: int | None = setting(int, "Stop short after so many iterations.")
    max_seconds: float | None = setting(float, "Stop short after so many seconds.")
    method: str | None = setting(str, "routes, frank-wolfe, ustm, ...", "NAME")
    engine: str | None = setting(("auto", "scatter"), "For route search.")
    route_gamma: float | None = setting(float, "Above 0: logit routes, with this dispersion.")
    route_set: str | None = setting(("walks", "efficient"), "For logit.")
    max_links: int | None = setting(int, "Logit: the most links in a walk.")
    system_optimum: bool | None = setting(bool, "Minimise everyone's total cost instead.")
    unreachable: str = setting(
        ("error", "drop"), "What to do with trips that have no route, or no zone.", default="error"
    )
    start: Path | None = setting(Path, "Start from the result saved there.", "DIR")
    seed: int | None = setting(int, "For methods that draw random numbers.")
    threads: int | None = setting(range(1, 1025), "By default, every core.", "N")
    device: str = setting(str, "A torch device, such as cuda.", "NAME", default="cpu")
    progress: bool | None = setting(bool, "A bar. By default, in a terminal.")


@dataclass(frozen=True)
class ProjectSettings:
    """What is to be ranked or chosen. No other task reads these."""

    projects: Path | None = setting(Path, "A table of edits to the links, with costs.", "FILE")
    closures: int | None = setting(
        range(1, 100_001), "Rank the N busiest links by the harm of closing each.", "N"
    )
    budget: float | None = setting(float, "The most that the chosen projects may cost.")
    max_solves: int | None = setting(int, "Try every set if there are no more. Else search so far.")


@dataclass(frozen=True)
class Study:
    """All that decides an equilibrium.

    Attributes:
        network_file, demand_file: the links, and the trips of any class that names none.
        classes_file: a TOML file of user classes, which come before ``classes``.
        periods, purposes: those of a day.
        model_file: the file that it was read from, if any.
        projects: those that are proposed. A solve builds none.
    """

    network_file: Path
    demand_file: Path | None = None
    network: NetworkSettings = NetworkSettings()
    reading: ReadingSettings = ReadingSettings()
    classes_file: Path | None = None
    classes: Sequence[ClassSettings] = ()
    model: ModelSettings = ModelSettings()
    solver: SolverSettings = SolverSettings()
    periods: Sequence[PeriodSettings] = ()
    purposes: Sequence[PurposeSettings] = ()
    model_file: Path | None = None
    projects: ProjectSettings = ProjectSettings()

    @property
    def users(self) -> Sequence[TripSettings | None]:
        """Those who have trips: a day's purposes, else the classes, else None for all the trips."""
        return self.purposes if self.periods else self.classes or [None]

    def model_of(self, user: TripSettings | None) -> ModelSettings:
        """The study's model, with whatever a class or purpose states in its place."""
        if self.periods and isinstance(user, ClassSettings):  # it has the base of its purposes
            models = (self.model_of(x) for x in self.purposes if x.class_ in (None, user.name))
            return next((model for model in models if model.pivot or model.elastic), self.model)
        if user is None:
            return self.model
        changes = stated(user.model)
        if user.model.pivot or user.model.elastic:  # its base replaces one of either kind
            changes = {"pivot": None, "elastic": None} | changes
        return dataclasses.replace(self.model, **changes)


@dataclass(frozen=True)
class OutputSettings:
    """What to write, and where."""

    out: Path | None = setting(Path, "The folder for the results.", "DIR")
    omx: bool = _switch("Also write demand.omx and skims.omx.")
    geojson: bool = _switch("Also write links.geojson, in longitude and latitude.")
    gpkg: bool = _switch("Also write links.gpkg, a GeoPackage in the network's coordinate system.")
    tntp: bool = _switch("Also write flows.tntp.")
    xlsx: bool = _switch("Also write tables.xlsx, in which Excel leaves ids as they are.")
    skims: bool = _switch("Write time, distance and toll along the routes, for all pairs.")
    skim: Sequence[str] = _repeated(notation.names, "Also skim this column of the links.", "NAME")
    skim_names: Sequence[str] = _repeated(
        notation.patterns,
        "Names in skims.omx, such as time={CLASS}_TIME__{PERIOD}.",
        "[MEASURE=]PATTERN",
    )
    intrazonal_skims: Nearest | None = setting(
        notation.nearest, "The rule for the skims within zones.", "nearest:ZONES:SHARE"
    )
    select_link: Sequence[str] = _repeated(
        notation.link_sets, "Trace who uses these links.", "ID,..."
    )
    list_routes: Sequence[tuple[str, str]] = _repeated(str, "Of a pair of zones.", "FROM TO", 2)
    sensitivity: bool = _switch("Add the change in total time per unit of capacity and of toll.")
    counts: Path | None = setting(
        Path, "Counted flows, to validate the modelled ones against.", "FILE"
    )
    plot: bool = _switch("Draw the map and the charts as PNG files.")
    zoom: float | tuple[float, ...] | None = setting(
        notation.zoom, "Magnify the maps N times, or to a box.", "N|X0,Y0,X1,Y1"
    )
    routes: bool = setting(bool, "Keep the routes, for --start.", default=True)

    def __post_init__(self) -> None:
        _require_plot_for_zoom(self.plot, self.zoom)

    @property
    def folder(self) -> Path:
        if self.out is None:
            raise InputError(Option("out"), " is missing. It names the folder for the results.")
        return self.out


@dataclass(frozen=True)
class ComparisonSettings:
    """How to compare two results, and what to write."""

    match: str = setting(
        ("auto", "id", "nodes"),
        "Pair links by id or by their two nodes. By default, by id where ids can be trusted.",
        default="auto",
    )
    out: Path | None = setting(Path, "The folder for the results.", "DIR")
    plot: bool = _switch("Draw difference.png in the --out folder.")
    zoom: float | tuple[float, ...] | None = setting(
        notation.zoom, "Magnify it N times, or to a box.", "N|X0,Y0,X1,Y1"
    )
    geojson: bool = _switch("Also write changes.geojson, in longitude and latitude.")
    gpkg: bool = _switch("Also write changes.gpkg, a GeoPackage.")
    xlsx: bool = _switch("Also write the tables to tables.xlsx.")

    def __post_init__(self) -> None:
        _require_plot_for_zoom(self.plot, self.zoom)
        for name in ("plot", "geojson", "gpkg", "xlsx"):
            if getattr(self, name) and self.out is None:
                wanted = Option(name, True)
                raise InputError(wanted, " needs ", Option("out"), ", a folder to write to.")


def _require_plot_for_zoom(plot: bool, zoom: object) -> None:
    if zoom is not None and not plot:
        raise InputError(Option("zoom"), " needs ", Option("plot", True), ", which draws the maps.")


def _max_solves() -> Any:
    return setting(int, "Stop short after so many equilibria.")


@dataclass(frozen=True)
class CalibrationSettings:
    """What gamma is fitted to. These are the options of :func:`torcheq.calibrate`."""

    mean_cost: float | None = setting(float, "The observed mean cost of a trip.")
    observed: MatrixFile | None = setting(
        notation.matrix_file, "Observed trips, or a sample. Else DEMAND.", "FILE"
    )
    bands: int | tuple[float, ...] | None = setting(
        notation.bands, "Fit a factor to each band: 10, or 2,5,10.", "N|EDGES"
    )
    distances: MatrixFile | Literal["free-flow"] | None = setting(
        notation.distances, "The bands' measure. Else length.", "FILE|free-flow"
    )
    gamma: float | None = setting(float, "With --bands: keep this, and fit only the factors.")
    tolerance: float | None = setting(float, "The share by which means or bands may differ.")
    max_solves: int | None = _max_solves()


@dataclass(frozen=True)
class EstimationSettings:
    """How trips are fitted to counts. These are the options of :func:`torcheq.estimate`."""

    prior_weight: float | None = setting(float, "Below 0.1, the default, fits counts closer.")
    tolerance: float | None = setting(float, "The share of the objective worth going on for.")
    max_solves: int | None = _max_solves()
