"""`nox` runs lint, types and tests. The other sessions run by name: `nox -s bench`."""

import os
import shutil
import tomllib
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests"]

ROOT = Path(__file__).parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
USER_SCRIPT = "tests/typing/user_script.py"
EXTRAS = PROJECT["optional-dependencies"]


@nox.session
def lint(session: nox.Session) -> None:
    session.install(*EXTRAS["lint"])
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("hadolint", *map(str, ROOT.glob("docker/Dockerfile.*")))
    session.run("pre-commit", "validate-config")
    if shutil.which("actionlint"):
        session.run("actionlint", *map(str, ROOT.glob(".github/workflows/*.yml")), external=True)
    else:  # Its makers publish no Python package.
        session.warn("actionlint is not installed, so the GitHub workflow was not checked.")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual into docs/_build, and run its tutorials. Any warning is an error."""
    session.install("-e", ".[docs]")
    session.run("sphinx-build", "--fail-on-warning", "docs", "docs/_build", *session.posargs)


@nox.session
def types(session: nox.Session) -> None:
    session.install("-e", ".[lint]")
    session.run("mypy")
    # This script stands for a user's, so it shows what the library's types look like from outside.
    session.run("mypy", USER_SCRIPT)
    session.run("basedpyright", "--pythonpath", str(Path(session.bin, "python")), USER_SCRIPT)


@nox.session
def tests(session: nox.Session) -> None:
    session.install("-e", ".[test,cupy-names]")
    session.run("pytest", *session.posargs)


@nox.session
def gpu(session: nox.Session) -> None:
    """The same suite on CuPy and CUDA torch. It fails without a GPU."""
    cuda = os.environ.get("PCOVR_CUDA", "cuda13")
    # torch's default wheels bring CUDA 13, so CUDA 12 is tested through CuPy alone.
    session.install("-e", f".[{cuda},{'test' if cuda == 'cuda13' else 'test-tools'}]")
    session.run("pcovr", "doctor", "--require-gpu")
    session.run("pytest", "--require-gpu", *session.posargs)


@nox.session
def dpnp(session: nox.Session) -> None:
    """The backend tests on a real second device: this CPU, through Intel's OpenCL runtime."""
    session.install("-e", ".[intel,test-tools]", "intel-opencl-rt")
    runtime = Path(session.bin).resolve().parent / "lib" / "libintelocl.so"
    found = {"OCL_ICD_FILENAMES": str(runtime)}
    session.run("pcovr", "doctor", env=found)
    chosen = session.posargs or [
        "tests/backend",
        "tests/solver",
        "tests/estimators",
        "tests/inference",
    ]
    session.run("pytest", "-k", "dpnp", *chosen, env=found)


@nox.session
def plain(session: nox.Session) -> None:
    """The suite without Numba."""
    session.install("-e", ".[test]")
    session.run("python", "-m", "pip", "uninstall", "--yes", "numba")
    session.run("pytest", *session.posargs)


@nox.session
def bench(session: nox.Session) -> None:
    session.install("-e", ".[bench,test]")
    session.run("python", "-m", "benchmarks")
    session.run("python", "-m", "benchmarks.speed", *session.posargs)


@nox.session
@nox.parametrize("source", ["wheel", "sdist", "git"], ids=["wheel", "sdist", "git"])
def package(session: nox.Session, source: str) -> None:
    """Install with no extras, and run the demo away from the checkout."""
    scratch = Path(session.create_tmp()).resolve()
    if source == "git":
        session.install(f"git+{ROOT.as_uri()}")
    else:
        session.install("build")
        session.run("python", "-m", "build", f"--{source}", "--outdir", str(scratch / "dist"))
        session.install(str(max((scratch / "dist").iterdir(), key=os.path.getmtime)))
    with session.chdir(scratch):
        session.run("pcovr", "demo", "--overwrite")


@nox.session
def lowest(session: nox.Session) -> None:
    """The suite at the lowest versions that pyproject.toml declares."""
    declared = [
        *PROJECT["dependencies"],
        *(p for e in ("brain", "dask", "fast", "formats") for p in EXTRAS[e]),
    ]
    session.install("-e", ".[test]", *(name.replace(">=", "==") for name in declared))
    # Old releases call what their own, newest dependencies have since deprecated.
    session.run("pytest", "-W", "ignore::DeprecationWarning", *session.posargs)
