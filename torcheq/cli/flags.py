"""A study's settings as flags, and the flags' values as settings again.

Each setting is defined in :mod:`torcheq.study.settings`. Here ``toll_factor`` only becomes
``--toll-factor``, in a section of the help.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeAlias

import click
import cloup

from ..study.settings import (
    GRAVITY_SETTINGS,
    ClassSettings,
    Key,
    ModelSettings,
    NetworkSettings,
    OutputSettings,
    ReadingSettings,
    Settings,
    SolverSettings,
    Study,
    Task,
    keys_of,
)

Decorator: TypeAlias = Callable[[Any], Any]

# The readers say more about a missing or unreadable file than click would.
PATH = click.Path(path_type=Path, readable=False)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def options_of(kind: type, names: Collection[str] | None = None) -> list[Decorator]:
    """An option for each setting of a dataclass, or for those with these ``names``."""
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    keys = keys_of(kind).items()
    return [
        _option(name, key, defaults[name]) for name, key in keys if names is None or name in names
    ]


def _option(name: str, key: Key, default: object) -> Decorator:
    flag = flag_of(name)
    if key.kind is bool and default is False:
        return cloup.option(flag, is_flag=True, help=key.help)
    if key.kind is bool:
        return cloup.option(f"{flag}/{flag_of(f'no_{name}')}", default=default, help=key.help)
    attributes: dict[str, Any] = {}
    if default not in (None, ()):
        attributes = {"default": default, "show_default": True}
    return cloup.option(
        flag,
        type=_click_type(key),
        metavar=key.metavar,
        multiple=key.repeats,
        nargs=key.words,
        help=key.help,
        **attributes,
    )


def _click_type(key: Key) -> click.ParamType | type:
    if isinstance(key.kind, tuple):
        return click.Choice(key.kind)
    if isinstance(key.kind, range):
        return click.IntRange(key.kind[0], key.kind[-1])
    if key.kind is Path:
        return PATH
    return key.kind if isinstance(key.kind, type) else str  # a parser starts from the text


def take(kind: type[Settings], values: dict[str, Any]) -> Settings:
    """The settings of one kind, whose flags are removed from a command's ``values``."""
    fields = {}
    for name, key in keys_of(kind).items():
        value = values.pop(name, None)
        if value not in (None, ()):
            fields[name] = value if key.parser is None else key.parser(value, flag_of(name), Path())
    return kind(**fields)


def take_study(values: dict[str, Any]) -> Study:
    classes = [ClassSettings.from_text(text, "--class") for text in values.pop("class_texts", ())]
    return Study(
        values.pop("network"),
        values.pop("demand"),
        network=take(NetworkSettings, values),
        reading=take(ReadingSettings, values),
        classes_file=values.pop("classes", None),
        classes=classes,
        model=take(ModelSettings, values),
        solver=take(SolverSettings, values),
    )


# The sections that commands share.


def together(*decorators: Decorator) -> Decorator:
    """One decorator that has the effect of these, written one above the other."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def solving_flags(task: Task) -> Decorator:
    """All that describes a study for a task, and what to write and print of it."""
    responses = [name for name in task.value if name not in GRAVITY_SETTINGS]
    gravity = [name for name in task.value if name in GRAVITY_SETTINGS]
    model_sections = [
        cloup.option_group(title, *options_of(ModelSettings, names))
        for title, names in (("Responses", responses), ("Gravity", gravity))
        if names
    ]
    return together(
        cloup.argument("network", type=PATH),
        cloup.argument("demand", type=PATH, required=False),
        cloup.option_group("Network", *options_of(NetworkSettings)),
        cloup.option_group("Reading", *options_of(ReadingSettings)),
        cloup.option_group(
            "Classes",
            cloup.option(
                "--class",
                "class_texts",
                multiple=True,
                metavar="NAME,KEY=VALUE,...",
                help="A user class, such as truck,demand=trucks.csv,pce=2. Repeat for each.",
            ),
            cloup.option("--classes", type=PATH, metavar="FILE", help="User classes, as TOML."),
        ),
        *model_sections,
        cloup.option_group("Solving", *options_of(SolverSettings)),
        cloup.option_group(
            "Outputs",
            *options_of(OutputSettings),
            cloup.option(
                "--strict/--no-strict", default=True, help="Exit with status 3 on stopping short."
            ),
            cloup.option("--quiet", is_flag=True, help="Print only warnings and errors."),
        ),
    )
