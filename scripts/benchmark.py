"""Measure torcheq's speed and memory, as ratios within one run.

    python scripts/benchmark.py                      solves, in units of one SciPy skim
    python scripts/benchmark.py peers --tap-b PATH   against other solvers
    python scripts/benchmark.py release batches misfit --baseline FOLDER
                                                     against a checkout of another commit
    python scripts/benchmark.py all --tap-b PATH     every section

It prints Markdown. Run it on an idle machine: the times are wall-clock.
"""

import argparse
import os
import platform
import sys
import time
import traceback
from importlib.metadata import version
from pathlib import Path

import torch
from benchmarks.options import Options
from benchmarks.sections import SECTIONS

import torcheq as teq

LOCAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def parse() -> tuple[list[str], Options]:
    listing = (f"  {name:12}{str(run.__doc__).splitlines()[0]}" for name, run in SECTIONS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="sections:\n" + "\n".join(listing),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", default=["solves"], metavar="SECTION", help="see below, or all")
    add("--tap-b", type=Path, metavar="PATH", help="a TAP-B binary; its serial build for 1 thread")
    add("--cpp-routing", type=Path, metavar="RSCRIPT", help="the Rscript of an R with cppRouting")
    add("--baseline", type=Path, metavar="FOLDER", help="a checkout of another commit")
    add("--threads", type=int, default=1, metavar="N", help="for every solver (default: 1)")
    add("--networks", nargs="+", metavar="NAME", help="public names or city-SIZE, for all sections")
    add("--max-seconds", type=float, default=300, metavar="S", help="for one solve (default: 300)")
    add("--figure", type=Path, metavar="PNG", default="gap-against-time.png", help="from peers")
    add("--quick", action="store_true", help="tiny problems, to see that the sections run")
    arguments = vars(parser.parse_args())
    sections, options = arguments.pop("sections"), Options(**arguments)
    if unknown := [name for name in sections if name not in (*SECTIONS, "all")]:
        parser.error(f"there is no section {unknown[0]}. Choose from {', '.join(SECTIONS)}, all.")
    for flag, program in ("--tap-b", options.tap_b), ("--cpp-routing", options.cpp_routing):
        if program and not (program.is_file() and os.access(program, os.X_OK)):
            parser.error(f"{flag} {program} is not a program.")
    if options.baseline and not (options.baseline / "torcheq").is_dir():
        parser.error(f"--baseline {options.baseline} holds no folder torcheq.")
    if options.threads < 1:
        parser.error("--threads must be 1 or more.")
    return list(SECTIONS) if "all" in sections else sections, options


def succeeds(section: str, options: Options) -> bool:
    """Run a section. Its failure does not cost the rest of a long run."""
    began = time.perf_counter()
    torch.set_num_threads(options.threads)
    try:
        SECTIONS[section](options)
    except teq.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return False
    except Exception:
        traceback.print_exc()
        return False
    print(f"({section} took {time.perf_counter() - began:.0f} s)", file=sys.stderr)
    return True


def main() -> None:
    sections, options = parse()
    if LOCAL_DATA.is_dir():
        os.environ.setdefault("TORCHEQ_DATA", str(LOCAL_DATA))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "scipy"))
    print(
        f"torcheq {teq.__version__} with {libraries} and Python {platform.python_version()}, on "
        f"{platform.system()} {platform.machine()}, using {options.threads} of {os.cpu_count()} "
        "threads."
    )
    if failed := [name for name in sections if not succeeds(name, options)]:
        raise SystemExit(f"These sections failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
