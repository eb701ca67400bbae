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

from ..errors import InputError
from ..study.model_file import read_model_file
from ..study.settings import (
    GRAVITY_SETTINGS,
    ClassSettings,
    Key,
    ModelSettings,
    NetworkSettings,
    OutputSettings,
    ProjectSettings,
    ReadingSettings,
    Settings,
    SolverSettings,
    Study,
    Task,
    changed,
    keys_of,
    stated,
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


def take(kind: type[Settings], values: dict[str, Any], start: Settings | None = None) -> Settings:
    """The settings of one kind, whose flags are removed from a command's ``values``.

    Those that were typed replace any in ``start``.
    """
    source_of = click.get_current_context().get_parameter_source
    fields = {}
    for name, key in keys_of(kind).items():
        if name in values:
            value = values.pop(name)
            if source_of(name) is not click.core.ParameterSource.DEFAULT:
                fields[name] = key.parser(value, flag_of(name), Path()) if key.parser else value
    return kind(**fields) if start is None else changed(start, fields)


def take_study(values: dict[str, Any], start: Study | None = None) -> Study:
    """The study that the flags describe, or that of a model file with the flags' changes."""
    study = start or Study(values["network"], values["demand"])
    if study.network_file.suffix.casefold() == ".toml":
        raise InputError(f"{study.network_file} is a model file. Solve it with torcheq run.")
    given = [ClassSettings.from_text(text, "--class") for text in values.pop("class_texts", ())]
    classes = [
        _changed_class(user, [other for other in given if other.name == user.name])
        for user in study.classes
    ]
    names = [user.name for user in classes]
    return dataclasses.replace(
        study,
        network=take(NetworkSettings, values, study.network),
        reading=take(ReadingSettings, values, study.reading),
        classes_file=values.pop("classes", None) or study.classes_file,
        classes=classes + [user for user in given if user.name not in names],
        model=take(ModelSettings, values, study.model),
        solver=take(SolverSettings, values, study.solver),
        projects=take(ProjectSettings, values, study.projects),
    )


def _changed_class(user: ClassSettings, changes: list[ClassSettings]) -> ClassSettings:
    for other in changes:
        user = changed(user, stated(other) | {"model": changed(user.model, stated(other.model))})
    return user


def take_model_file(file: Path, values: dict[str, Any]) -> tuple[Study, OutputSettings]:
    study, outputs = read_model_file(file)
    if network := values.pop("other_network"):
        if any(period.network_file for period in study.periods):
            raise InputError(f"The periods of {file} name their own networks. Change those there.")
        study = dataclasses.replace(study, network_file=network)
    return take_study(values, study), take(OutputSettings, values, outputs)


def take_either(values: dict[str, Any]) -> tuple[Study, OutputSettings]:
    """For a command whose NETWORK may be a model file."""
    if values["network"].suffix.casefold() != ".toml":
        if values["other_network"]:
            raise click.UsageError("--network replaces the links of a model file.")
        return take_study(values), take(OutputSettings, values)
    if values["demand"]:
        raise click.UsageError("A model file names its own demand.")
    return take_model_file(values["network"], values)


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
    responses = [name for name in task.settings if name not in GRAVITY_SETTINGS]
    gravity = [name for name in task.settings if name in GRAVITY_SETTINGS]
    model_sections = [
        cloup.option_group(title, *options_of(ModelSettings, names))
        for title, names in (("Responses", responses), ("Gravity", gravity))
        if names
    ]
    files = [
        cloup.argument("network", type=PATH),
        cloup.argument("demand", type=PATH, required=False),
    ]
    if task is Task.RUN:
        files = [cloup.argument("model", type=PATH)]
    if task in (Task.RUN, Task.CHECK):
        help = "Links in place of the model file's, such as a scheme's."
        files.append(
            cloup.option("--network", "other_network", type=PATH, metavar="FILE", help=help)
        )
    return together(
        *files,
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
