"""Every public docstring stands alone: each parameter, what is returned, and an example."""

import inspect
import re
from collections import Counter
from pathlib import Path

import pytest
from numpydoc.validate import validate

import pcovr_gpu
from pcovr_gpu import estimators, inference, io, report, simulate, solver

# The rest of numpydoc's checks are of style, or ask for sections that we do not want everywhere.
CHECKS = {
    "GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR03", "PR04", "PR07", "PR10", "RT01", "RT03",
    "EX01",
}  # fmt: skip
STUDIES = ["gaussian_study", "structured_noise_study", "connectome_study"]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (estimators, inference, io, report, solver, simulate)
    for name in getattr(module, "__all__", STUDIES)
}
METHODS = {
    f"{owner}.{name}": method
    for owner, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for name, method in inspect.getmembers(kind, inspect.isroutine)
    if not name.startswith("_") and method.__module__.startswith("pcovr_gpu")
}


@pytest.mark.parametrize("name", [*PUBLIC, *METHODS])
def test_a_public_docstring_stands_alone(name):
    wanted = CHECKS if name in PUBLIC else CHECKS - {"EX01"}  # a method's class has the example
    assert [error for error in validate(name)["errors"] if error[0] in wanted] == []
    assert not re.search(r"(?m)^\s*\$|not listed here", (PUBLIC | METHODS)[name].__doc__ or "")


def test_no_shared_text_hides_another():
    files = Path(pcovr_gpu.__file__).parent.glob("*/docstrings.txt")
    names = [name for f in files for name in re.findall(r"(?m)^\[(\w+)\]$", f.read_text("utf-8"))]
    assert set(Counter(names).values()) == {1}
