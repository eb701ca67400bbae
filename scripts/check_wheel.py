"""Check that torcheq runs as its users install it: from a wheel, and from a git URL.

    python scripts/check_wheel.py

Each is installed outside the checkout, in an environment that borrows this one's dependencies.
The install is made read-only, and `torcheq demo` must converge from it. The git URL installs the
last commit. Both runs share a kernel cache in a new home folder, so kernels are compiled once.
"""

import json
import os
import site
import subprocess
import sys
import tempfile
import venv
import zipfile
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PIP = ["-m", "pip", "--quiet", "--disable-pip-version-check"]
BUILD = ["--no-deps", *(["--no-build-isolation"] if find_spec("hatchling") else [])]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch).resolve()
        python, packages = environment(work / "env")
        run(sys.executable, *PIP, "wheel", *BUILD, "--wheel-dir", work, ROOT)
        wheel = next(work.glob("*.whl"))
        check_licence(wheel)
        sources = {"wheel": wheel, "git": f"git+{ROOT.as_uri()}"}
        for name, source in sources.items():
            run(python, *PIP, "install", *BUILD, "--ignore-installed", source)
            check_install(python, packages / "torcheq", work, name)
            (packages / "torcheq").chmod(0o755)
            (packages / "torcheq").rename(work / f"used-{name}")


def check_licence(wheel: Path) -> None:
    info = next(p for p in zipfile.Path(wheel).iterdir() if p.name.endswith(".dist-info"))
    require((info / "licenses" / "LICENSE").exists(), "the wheel lacks LICENSE")
    require(b"License-Expression: MIT" in (info / "METADATA").read_bytes(), "no licence is named")


def environment(folder: Path) -> tuple[Path, Path]:
    """A new environment that sees this one's packages, but not its editable installs."""
    venv.create(folder, symlinks=True)
    packages = next(folder.glob("lib/python*/site-packages"))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    return folder / "bin" / "python", packages


def check_install(python: Path, package: Path, work: Path, name: str) -> None:
    make_read_only(package)
    before = snapshot(package)
    hidden = ("PYTHONPATH", "PYTHONPYCACHEPREFIX", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    env = {k: v for k, v in os.environ.items() if k not in hidden} | {"HOME": str(work / "home")}
    found = run(python, "-c", "import torcheq; print(torcheq.__file__)", cwd=work, env=env)
    require(Path(found.strip()).parent == package, f"torcheq was imported from {found}")
    run(python.with_name("torcheq"), "demo", "--out", name, cwd=work, env=env)
    summary = json.loads((work / name / "summary.json").read_text())
    require(summary["converged"], "the demo did not converge")
    require(snapshot(package) == before, "the demo wrote into the read-only install")
    require(any((work / "home").rglob("*.nbi")), "no kernel was cached in the home folder")
    print(f"{name}: the demo reached gap {summary['gap']:.1e} from a read-only install")


def make_read_only(package: Path) -> None:
    """Permissions do not stop root, so each cache folder's name is also taken by a file."""
    for cache in list(package.rglob("__pycache__")):
        for compiled in cache.iterdir():
            compiled.unlink()
        cache.rmdir()
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    for path in package.rglob("*"):
        os.utime(path, (1e9, 1e9))  # Numba trusts its cache only for sources of the same age
        path.chmod(0o555)
    package.chmod(0o555)


def snapshot(package: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in package.rglob("*")}


def run(*command: object, cwd: Path = ROOT, env: dict[str, str] | None = None) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=cwd, env=env, stdout=subprocess.PIPE, text=True, check=False)
    require(done.returncode == 0, f"{' '.join(words)} exited with status {done.returncode}")
    return done.stdout


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"The wheel check failed: {failure}.")


if __name__ == "__main__":
    main()
