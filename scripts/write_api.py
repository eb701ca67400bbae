"""Write the API reference, docs/api.md, from the public names' signatures and docstrings.

    python scripts/write_api.py

Run it after changing either. ``tests/test_docs.py`` fails while the page is out of date.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType

import torcheq

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
LINE_LENGTH = 100
SECTION = re.compile(r"(Args|Attributes|Raises):")

OPENING = """\
# The Python API

<!-- Written by scripts/write_api.py. Edit the docstrings, and run that again. -->

These names and the [command line](cli.md) keep working in later releases. Every other module, and
any name that starts with `_`, is private. `torcheq.__version__` is the release, as a string."""


def reference() -> str:
    """The whole page: an index, then each namespace with its names."""
    values = [getattr(torcheq, name) for name in torcheq.__all__]
    namespaces = [torcheq, *filter(inspect.ismodule, values)]
    index = ["| namespace | names |", "|---|---|"]
    blocks = []
    for namespace in namespaces:
        path = namespace.__name__
        names = public_names(namespace)
        links = ", ".join(link(name, f"{path}.{name}") for name in names)
        index.append(f"| {link(path, path)} | {links} |")
        blocks.append(f"## {path}")
        if namespace is not torcheq:
            blocks.append(markdown(namespace.__doc__))
        for name in names:
            blocks += entry(f"{path}.{name}", getattr(namespace, name))
    return "\n\n".join([OPENING, "\n".join(index), *filter(None, blocks)]) + "\n"


def public_names(namespace: ModuleType) -> list[str]:
    """A namespace's functions and classes, in alphabetical order."""
    names = [name for name in namespace.__all__ if callable(getattr(namespace, name))]
    return sorted(names, key=lambda name: (name.lower(), name.swapcase()))


def link(text: str, heading: str) -> str:
    return f"[`{text}`](#{heading.replace('.', '').lower()})"


def entry(path: str, value: Callable) -> Iterator[str]:
    """The blocks of text for a function, or for a class and its members."""
    yield f"### {path}"
    yield signature(path.rpartition(".")[2], value)
    yield markdown(value.__doc__)
    if not inspect.isclass(value):
        return
    for name, member in members(value).items():
        yield f"#### {path}.{name}"
        if not isinstance(member, property):
            yield signature(name, getattr(value, name))
        yield markdown(member.__doc__)


def members(cls: type) -> dict[str, object]:
    """The methods and properties that torcheq gives a class, those of private bases included."""
    found = {
        name: member
        for base in reversed(cls.__mro__)
        if base.__module__.partition(".")[0] == "torcheq"
        for name, member in vars(base).items()
        if not name.startswith("_") and name != "extra_repr"
        if inspect.isfunction(member) or isinstance(member, property | classmethod)
    }
    return dict(sorted(found.items()))


def signature(name: str, function: Callable) -> str:
    """How it is called, as a block of code. Types are left out: they would name private classes."""
    try:
        stated = inspect.signature(function)
    except ValueError:  # an exception without a constructor of its own
        return ""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in stated.parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    # A default that is worked out later shows as <factory>, or as an object's address.
    call = re.sub(r"<[^<>]*>", "...", f"{name}{inspect.Signature(parameters)}")
    return f"```text\n{textwrap.fill(call, LINE_LENGTH, subsequent_indent='    ')}\n```"


def markdown(docstring: str | None) -> str:
    """A docstring in Markdown. The entries under a heading such as ``Args:`` become a list."""
    text = inspect.cleandoc(docstring or "")
    text = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", text)
    text = text.replace("``", "`").replace("::\n", ":\n")
    text = re.sub(r"^Returns:\n((?: .*\n?)+)", as_paragraph, text, flags=re.MULTILINE)
    lines = []
    in_section = False
    for line in text.splitlines():
        if SECTION.fullmatch(line):
            in_section = True
            lines += [line, ""]
        elif in_section and line.startswith(" " * 5):
            lines.append(f"  {line.strip()}")
        elif in_section and line.startswith(" "):
            lines.append("- " + re.sub(r"^([\w*, ]+):", r"`\1`:", line.strip()))
        else:
            in_section = in_section and not line
            lines.append(line)
    return "\n".join(lines)


def as_paragraph(returns: re.Match[str]) -> str:
    return f"Returns:\n{textwrap.dedent(returns[1])}"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8", newline="\n")
