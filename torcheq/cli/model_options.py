"""The flags that describe a demand model, and the keys by which a user class has its own."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from click import Choice, option

from ..errors import InputError
from .values import MatrixFile, keyed, number, require_keys

MARGINS = ("both", "departures", "arrivals")
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Nearest(NamedTuple):
    """A trip within a zone costs this ``share`` of the mean cost to the nearest ``zones``."""

    zones: int = 3
    share: float = 0.5


class Mode(NamedTuple):
    """A mode besides the road, for one user class or else for all that are not fixed."""

    name: str
    costs: MatrixFile
    constant: float
    user_class: str | None


def _file(value: Any, what: str, folder: Path) -> MatrixFile:
    return MatrixFile.of(str(value), folder)


def _files(value: Any, what: str, folder: Path) -> list[MatrixFile]:
    return [_file(x, what, folder) for x in (value if isinstance(value, list | tuple) else [value])]


def _number(value: Any, what: str, folder: Path) -> float:
    return number(value, what)


def _truth(value: Any, what: str, folder: Path) -> bool:
    if (truth := _TRUTH.get(str(value).casefold())) is None:
        raise InputError(f"{what} must be true or false, not {value!r}.")
    return truth


def _margins(value: Any, what: str, folder: Path) -> str:
    if value not in MARGINS:
        raise InputError(f"{what} must be both, departures or arrivals, not {value!r}.")
    return str(value)


def _intrazonal(value: Any, what: str, folder: Path) -> Nearest | MatrixFile:
    match str(value).split(":"):
        case ["nearest"]:
            return Nearest()
        case ["nearest", zones, *share] if zones.isdecimal() and int(zones) and len(share) < 2:
            return Nearest(int(zones), *(number(x, f"{what}: the share") for x in share))
        case ["nearest", *_]:
            raise InputError(
                f"{what} takes nearest:ZONES:SHARE, as in nearest:3:0.5, not {value!r}."
            )
    return _file(value, what, folder)


def _modes(texts: Any, what: str, folder: Path) -> list[Mode]:
    modes = []
    for text in texts:
        name, fields = keyed(what, text, "transit,costs=bus.csv,constant=5")
        require_keys(place := f"{what} {text}", fields, ("costs", "matrix", "constant", "class"))
        if "costs" not in fields:
            raise InputError(f"{place}: name the file of its costs, as in {name},costs=bus.csv.")
        path, matrix = MatrixFile.of(fields["costs"], folder)
        constant = number(fields.get("constant", 0), f"{place}: constant", signed=True)
        costs = MatrixFile(path, fields.get("matrix", matrix))
        modes.append(Mode(name, costs, constant, fields.get("class")))
    return modes


_Parser = Callable[[Any, str, Path], Any]
MODEL_KEYS: dict[str, _Parser] = {
    "fixed": _truth,
    "gamma": _number,
    "margins": _margins,
    "pairs": _file,
    "prior": _file,
    "k_factors": _files,
    "pair_costs": _files,
    "terminal_costs": _file,
    "intrazonal_costs": _intrazonal,
    "pivot": lambda value, _, folder: MatrixFile(folder / str(value)),
    "elastic": _file,
    "mode_gamma": _number,
}
PAIR_KEYS = ("prior", "k_factors", "pair_costs", "terminal_costs", "intrazonal_costs")
GRAVITY_KEYS = ("margins", "pairs", *PAIR_KEYS)
RESPONSE_KEYS = ("elastic", "mode_gamma")


def model_keys(fields: dict[str, Any], place: str, folder: Path) -> dict[str, Any]:
    """What a class's keys say of its demand model. Paths start from ``folder``."""
    own = {key: value for key, value in fields.items() if key in MODEL_KEYS}
    return {key: MODEL_KEYS[key](value, f"{place}: {key}", folder) for key, value in own.items()}


def _flag(flag: str, metavar: str, text: str, multiple: bool = False) -> Any:
    parse = _modes if flag == "--mode" else MODEL_KEYS[flag[2:].replace("-", "_")]

    def parsed(_: object, __: object, value: Any) -> Any:
        return parse(value, flag, Path()) if value else None

    return option(flag, metavar=metavar, multiple=multiple, callback=parsed, help=text)


GRAVITY_FLAGS = (
    option("--intrazonal/--no-intrazonal", default=True, help="May trips stay in their zone?"),
    _flag("--pairs", "FILE", "A matrix or list that is above 0 where trips may go."),
    option("--balance", type=Choice(MARGINS[1:]), help="The sum to keep, where the two differ."),
    option("--margins", type=Choice(MARGINS), help="The totals to meet. Any others are sizes."),
    _flag("--k-factors", "FILE", "Factors on pairs' trips, 1 where not given.", multiple=True),
    _flag("--prior", "FILE", "A seed matrix: factors that are 0 where not given."),
    _flag("--pair-costs", "FILE", "Costs of pairs, besides their routes'.", multiple=True),
    _flag("--terminal-costs", "FILE", "The cost of leaving each zone, and of arriving."),
    _flag("--intrazonal-costs", "FILE|nearest", "The cost of a trip within each zone."),
)
PIVOT_FLAG = _flag("--pivot", "DIR", "Move the trips saved there only as costs have changed.")
RESPONSE_FLAGS = (
    option("--gamma", type=float, help="The dispersion of the demand, in units of cost."),
    _flag("--elastic", "DIR|FILE", "Trips fall as costs rise above those of a result or a file."),
    _flag("--mode", "NAME,costs=FILE,...", "A mode besides the road. Repeat for each.", True),
    option("--mode-gamma", type=float, help="The dispersion among modes, in units of cost."),
)
