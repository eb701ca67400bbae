import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import torcheq as teq
from torcheq import errors
from torcheq.errors import Option
from torcheq.study import demand_models

ASSIGN = "assign net.tntp trips.tntp --out out"

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and resource limits")


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr(demand_models, "solve", lambda *_, **__: pytest.fail("the solve began"))


def refusal(torcheq, line):
    """The message of a command that must exit with status 2 and leave the results alone."""
    before = Path("out").exists() and torcheq.files()
    message = torcheq(line, status=2).stderr
    assert (Path("out").exists() and torcheq.files()) == before
    assert "Traceback" not in message
    return message


def edit(path, old, new):
    Path(path).write_text(Path(path).read_text().replace(old, new))


@pytest.mark.parametrize(
    ("path", "old", "new", "words"),
    [
        ("net.tntp", "3 2 100", "3 2 nan", ["net.tntp, line 8", "capacity"]),
        ("net.tntp", "100 2 4", "100 2 -4", ["net.tntp, line 8", "-4"]),
        ("net.tntp", "2 1 200 5 12 0.15 4 0 0 2 ;", "", ["net.tntp", "truncated"]),
        ("net.tntp", "2 1 200", "2 3 200", ["zone 2 to zone 1", "--unreachable drop"]),
        ("trips.tntp", "1 : 50", "1 : -50", ["trips.tntp, line 7", "-50"]),
        ("trips.tntp", "1 : 50", "1 : nan", ["trips.tntp, line 7", "nan"]),
        ("trips.tntp", "1 : 50", "9 : 50", ["trips.tntp, line 7", "9"]),
        ("trips.tntp", "Origin 2\n1 : 50;\n", "", ["trips.tntp", "350"]),
    ],
)
def test_a_bad_file_is_named_with_the_place_and_the_cause(torcheq, path, old, new, words):
    torcheq(ASSIGN)
    edit(path, old, new)
    message = refusal(torcheq, ASSIGN)
    assert [word for word in words if word not in message] == [], message


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("assign trips.tntp net.tntp --out out", "order"),
        ("assign net.tntp nothing.csv --out out", "nothing.csv"),
        ("assign net.tntp --out out", "DEMAND"),
        ("two-stage net.tntp trips.tntp --out out", "--gamma is missing"),
        ("two-stage net.tntp trips.tntp --gamma nan --out out", "gamma is nan"),
        ("two-stage net.tntp zones.csv --gamma 5 --out out", "departures or --balance arrivals."),
        (f"{ASSIGN} --gap -1", "gap must be"),
        (f"{ASSIGN} --method best", "one of 'auto'"),
        (f"{ASSIGN} --delay steep", "not 'steep'"),
        (f"{ASSIGN} --delay 7=conical", "No link has the type 7"),
        (f"{ASSIGN} --delay bpr --delay conical", "twice"),
        (f"{ASSIGN} --device nowhere", "--device nowhere"),
        (f"{ASSIGN} --device meta", "--device meta"),
        (f"{ASSIGN} --start .", "holds no saved result"),
        (f"{ASSIGN} --class car,pcu=2", "no key 'pcu'"),
        (f"{ASSIGN} --class car,pce=two", "pce must be a finite number"),
        (f"{ASSIGN} --class car,pce", "each key once"),
        (f"{ASSIGN} --class car,demand=zones.csv", "trips.tntp would go unused"),
        (f"{ASSIGN} --classes zones.csv", "not valid TOML"),
        ("compare . .", "holds no saved result"),
    ],
)
def test_a_bad_command_line_says_what_to_do(torcheq, line, words):
    Path("zones.csv").write_text("zone,departures,arrivals\n1,300,200\n2,100,600\n")
    assert words in refusal(torcheq, line)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--out net.tntp", "it is a file"),
        ("--out net.tntp/below", "Cannot write to net.tntp"),
        ("--geojson", "--nodes FILE"),
        ("--select-link 9", "no link with the id 9"),
        ("--list-routes 1 9", "no zone with the id '9'"),
        ("--counts nothing.csv", "nothing.csv"),
        ("--sensitivity --delay hard-capacity", "hard capacities"),
        ("--omx", "pip install h5py"),
        ("--plot", "pip install matplotlib"),
    ],
)
def test_impossible_output_is_found_before_the_solve(torcheq, no_solve, monkeypatch, flags, words):
    monkeypatch.setattr(errors, "find_spec", lambda _: None)
    assert words in refusal(torcheq, f"{ASSIGN} {flags}")


@pytest.mark.parametrize(
    "line",
    ["assign net.tntp demand.csv", "two-stage net.tntp trips.tntp --gamma 5 --pairs demand.csv"],
)
def test_results_never_replace_an_input(torcheq, line):
    Path("demand.csv").write_text("origin,destination,trips\n1,2,40\n")
    assert "would replace demand.csv" in refusal(torcheq, f"{line} --out .")


def test_advice_is_given_in_flags_and_a_users_text_stays_as_it_is(torcheq, monkeypatch):
    def refuse(*_, **__):
        raise teq.InputError(
            *("In a/gap=1.csv, x=2: give ", Option("through_zones", False), " or "),
            *(Option("through_zones", True), ", or ", Option("gap", 0.5), ". "),
            *("max_links.csv has 'route_gamma'. Lower ", Option("route_gamma"), ", or "),
            *(Option("max_links"), ". The cell 'gap=2' needs ", Option("turns", False), " "),
            *(Option("columns", {"capacity": "AM cap", "toll": None}), " ", Option("pce", 2)),
        )

    monkeypatch.setattr(demand_models, "solve", refuse)
    advice = "In a/gap=1.csv, x=2: give --no-through-zones or --through-zones, or --gap 0.5."
    advice += " max_links.csv has 'route_gamma'. Lower --route-gamma, or --max-links."
    advice += """ The cell 'gap=2' needs --no-turns --column "capacity=AM cap,toll=" pce=2"""
    assert advice in refusal(torcheq, ASSIGN)


def test_each_warning_is_told_once_and_many_of_a_kind_are_counted(torcheq, monkeypatch):
    def complain(*_, **__):
        for number in [*range(9)] * 2:
            errors.warn(f"Class {number} is odd.", kind="odd class")
            errors.warn(f"Note {number % 4}.")
        raise teq.InputError("Enough.")

    monkeypatch.setattr(demand_models, "solve", complain)
    lines = [f"Class {number} is odd." for number in range(3)] + [f"Note {n}." for n in range(4)]
    lines.append("Class 3 is odd. There are 5 more like this.")
    told = refusal(torcheq, ASSIGN).splitlines()
    assert sorted(told) == sorted(["Error: Enough.", *(f"Warning: {line}" for line in lines)])


def test_a_warning_is_one_plain_line(torcheq):
    edit("net.tntp", "2 1 200", "2 3 200")
    (line,) = torcheq(f"{ASSIGN} --unreachable drop").stderr.splitlines()
    assert line.startswith("Warning: 50 trips have no route")
    assert torcheq.summary()["dropped_trips"] == 50


def test_a_fault_of_ours_is_not_blamed_on_the_input(torcheq, monkeypatch):
    monkeypatch.setattr(demand_models, "solve", lambda *_, **__: 1 / 0)
    assert "fault in torcheq" in torcheq(ASSIGN, status=1).stderr
    monkeypatch.setenv("TORCHEQ_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        torcheq(ASSIGN)


@posix
def test_running_out_of_room_leaves_the_earlier_results(torcheq):
    import resource

    torcheq(ASSIGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))  # room for the tables alone
    try:
        message = refusal(torcheq, f"{ASSIGN} --system-optimum")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Cannot write to out: File too large" in message
    assert {path.name for path in Path("out").iterdir()} == {*torcheq.files()}


@posix
def test_ctrl_c_while_writing_leaves_the_earlier_results(torcheq, monkeypatch):
    torcheq(ASSIGN)
    before, handler = torcheq.files(), signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    monkeypatch.setattr(os, "_exit", sys.exit)
    try:
        torcheq(f"{ASSIGN} --system-optimum", status=130)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert {path.name: path.read_bytes() for path in Path("out").iterdir()} == before


@posix
def test_ctrl_c_stops_even_code_that_never_returns_to_python(torcheq):
    """As a compiler or a kernel does not, for seconds on end."""
    program = """if True:
        import itertools, signal, torcheq.datasets
        from torcheq.cli import main
        def endless(*_):
            print(flush=True)
            sum(itertools.repeat(0))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        torcheq.datasets.city = endless
        main(["demo"])"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as child:
        try:
            for _ in range(3):  # the demo's heading, a blank line, and that of `endless`
                child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert child.wait(timeout=30) == -signal.SIGINT
        finally:
            child.kill()
    assert not Path("torcheq-demo").exists()


@pytest.mark.parametrize("option", ["--max-links 1", "--route-set efficient"])
def test_a_logit_option_without_logit_routes_is_told(torcheq, option):
    assert "no effect unless --route-gamma" in torcheq(f"{ASSIGN} {option}").stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "torcheq", "two-stage", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--gamma" in done.stdout
    assert imported & {"click", "torch", "numpy", "pandas", "numba"} == {"click"}


@pytest.mark.parametrize(
    "line",
    [
        "two-stage net.tntp trips.tntp --gamma 5",
        "calibrate net.tntp trips.tntp",
        "estimate net.tntp trips.tntp --counts counts.csv",
    ],
)
def test_memory_is_checked_before_the_trips_are_read(torcheq, monkeypatch, line):
    Path("counts.csv").write_text("from,to,count\n1,3,100\n")
    monkeypatch.setattr("torcheq.solving.memory.SLIGHT_BYTES", 0)
    monkeypatch.setattr("torcheq.solving.memory.memory_limit", lambda: 100)
    monkeypatch.setattr("torcheq.study.loading.read_trips", lambda *_: pytest.fail("it read them"))
    assert "2 zones, needs at least" in refusal(torcheq, f"{line} --out out")
