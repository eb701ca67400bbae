"""The manual's pages on the command line say what it does."""

import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

from tests.support import ROOT
from torcheq.cli import main

NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def words_and_numbers(line):
    numbers = [float(number.replace(",", "")) for number in NUMBER.findall(line)]
    return NUMBER.sub("", line).split(), numbers


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_the_tutorial_runs_and_prints_what_it_shows(torcheq):
    pytest.importorskip("matplotlib")
    pytest.importorskip("h5py")
    tutorial, printed = page("tutorial.md"), []
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", tutorial, re.M | re.S):
        if language == "py":
            exec(block, {})
        elif language == "text":
            for words, numbers in map(words_and_numbers, block.splitlines()):
                assert (words, pytest.approx(numbers, rel=0.01)) in printed
        elif block.startswith("torcheq "):  # in this process, which has already imported torch
            for line in block.replace("\\\n", "").splitlines():
                done = torcheq(line.removeprefix("torcheq "))
                assert "Warning" not in done.stderr
            printed = [words_and_numbers(line) for line in done.stdout.splitlines()]
        else:
            subprocess.run(["sh", "-e", "-c", block], check=True)
    named = [*re.findall(r"`(\w+/\w+\.\w+)`", tutorial), "trucks.png"]
    assert [name for name in named if not Path(name).is_file()] == []


@pytest.mark.parametrize("name", sorted(main.commands.keys() - {"calibrate", "estimate"}))
def test_every_flag_is_in_the_manual(name):
    options = [p for p in main.commands[name].params if isinstance(p, click.Option)]
    described = set(re.findall(r"--[\w-]+", page("cli.md")))
    assert [p.opts for p in options if described.isdisjoint(p.opts + p.secondary_opts)] == []
