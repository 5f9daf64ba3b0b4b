"""Every public docstring stands alone: each parameter, what is returned, and an example."""

import inspect
import re

import pytest
from numpydoc.validate import validate

from pcovr_gpu import estimators, extend, inference, io, report, simulate, solver

# The rest of numpydoc's checks are of style, or ask for sections that we do not want everywhere.
CHECKS = {
    "GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR03", "PR04", "PR07", "PR10", "RT01", "RT03",
    "EX01",
}  # fmt: skip
STUDIES = ["gaussian_study", "structured_noise_study", "connectome_study"]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (estimators, extend, inference, io, report, solver, simulate)
    for name in getattr(module, "__all__", STUDIES)
    if name != "FitInner"  # It is an alias of a type, which can have no docstring.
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


# Within a package, these mean the same wherever they stand. The others differ between models.
SHARED = {
    "estimators": """
        partial_outcomes ridge_per_outcome random_state progress max_components scale impute
        block_weights rotation keep solver backend device dtype max_memory sample_weight groups
        deconfound singular_values_ x_weights_ x_explained_ x_mean_ backend_ n_passes_ cv_residuals_
    """,
    "inference": "X confounds deconfound random_state client checkpoint progress repeats exchange",
    "report": "ax values layout",
    "io": "coordinates missing encoding decimal header sheet variable timeseries connectivity",
}


@pytest.mark.parametrize(
    ("package", "name"), [(key, name) for key, names in SHARED.items() for name in names.split()]
)
def test_a_shared_parameter_is_described_alike_everywhere(package, name):
    # An entry is a line such as "name : type", and the indented lines below it.
    entry = re.compile(rf"(?m)^{name}(?:, \w+)* : .*(?:\n    .*)+")
    texts = [
        " ".join(text.split())
        for owner, public in (PUBLIC | METHODS).items()
        if owner.startswith(f"pcovr_gpu.{package}.")
        if not (owner.endswith(".validate") and name == "confounds")  # It fits no effects.
        for text in entry.findall(inspect.getdoc(public))
    ]
    assert len(texts) > 1
    assert set(texts) == {texts[0]}
