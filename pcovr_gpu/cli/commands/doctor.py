"""`pcovr doctor`: fit small studies on every backend and device, and compare the results."""

import platform
import time
from typing import Any, NamedTuple

import numpy as np
import typer

from pcovr_gpu.backend import Backend, format_bytes, list_backends, resolve_backend
from pcovr_gpu.estimators import CompactPCovR, PcovRnnpCV
from pcovr_gpu.report.sections import versions
from pcovr_gpu.simulate import Study, gaussian_study
from pcovr_gpu.solver.eigen import describe_choices, kernel_for

_WIDE, _TALL = (240, 1200), (1200, 120)  # The (subjects, predictors) of the simulated studies.
_MATRIX_SIZES = (60, 540)  # The choice of eigensolver is shown for a small and a large matrix.
_MAX_FLOAT64_EPS = 1e-10  # A device with a larger rounding error computes in float32.


class _Check(NamedTuple):
    """One small fit, whose results must agree with NumPy's."""

    shape: tuple[int, int]
    options: dict[str, Any]  # The estimator's parameters, and its class under "estimator".
    tolerance: float = 1e-8


# Each check takes another route through the solver.
_CHECKS = {
    "wide": _Check(_WIDE, {}),
    "tall": _Check(_TALL, {}),
    "ridge search": _Check(_WIDE, {"ridge": [0.01, 1.0]}),
    "compact": _Check(_WIDE, {"estimator": CompactPCovR}),
    "svd": _Check(_TALL, {"solver": "svd"}),
    "truncated": _Check(_WIDE, {"solver": "truncated", "max_components": 4}),
    "float32": _Check(_WIDE, {"dtype": "float32"}, tolerance=1e-4),
}


def run(*, require_gpu: bool) -> None:
    """Run every check on every device, print the findings, and exit with 1 if any fails."""
    devices, why_no_gpu = list_backends()
    package_versions: dict[str, str] = {}
    for backend_name, _ in devices:
        package_versions |= versions(backend_name)
    typer.echo(", ".join(f"{package} {version}" for package, version in package_versions.items()))
    typer.echo(platform.platform())
    studies = {
        check.shape: gaussian_study(*check.shape, 1, vaf=0.5, n_test=50)
        for check in _CHECKS.values()
    }
    expected = {
        name: _reference(studies[check.shape], check.options) for name, check in _CHECKS.items()
    }
    passed = [_check_device(name, device, studies, expected) for name, device in devices]
    for backend_name, reason in why_no_gpu.items():
        typer.echo(f"\nNo GPU through {backend_name}: {reason}")
    has_gpu = any("cpu" not in device for _, device in devices)
    is_healthy = all(passed) and (has_gpu or not require_gpu)
    verdict = "PASS" if is_healthy else "FAIL"
    if not has_gpu:
        verdict += " (no GPU was found or tested)"
    typer.echo(f"\n{verdict}")
    raise typer.Exit(0 if is_healthy else 1)


def _losses_and_predictions(study: Study, options: dict[str, Any]) -> np.ndarray:
    """Fit a model with these `options`, and return its losses and predictions as one vector."""
    options = dict(options)
    if options.pop("estimator", PcovRnnpCV) is PcovRnnpCV:
        model: Any = PcovRnnpCV(lams=20, cv=4, **options)
    else:
        model = CompactPCovR(n_components=[2, 5], cv=4, **options)
    model.fit(study.X, study.Y)
    return np.concatenate(
        [np.ravel(model.cv_losses_), np.ravel(model.predict(study.X_test)) / study.Y.std()]
    )


def _reference(study: Study, options: dict[str, Any]) -> np.ndarray:
    """Compute the expected losses and predictions, with NumPy in float64.

    They come from another solver than the check uses, so that NumPy is not compared with itself.
    """
    solver = "gram" if options.get("solver") == "svd" else "svd"
    on_numpy = {"backend": "numpy", "dtype": None, "solver": solver}
    return _losses_and_predictions(study, options | on_numpy)


def _check_device(
    name: str, device: str, studies: dict[Any, Study], expected: dict[str, np.ndarray]
) -> bool:
    """Run and print every check on one device of the backend `name`. Return whether all passed.

    `studies` has the data for each shape, and `expected` the reference results of each check.
    """
    try:
        backend = resolve_backend(np.empty(0), name, device)
        free = format_bytes(backend.library.free_memory(backend.device))
        typer.echo(f"\n{name} on {device}: {backend.library.hardware(backend.device)}, {free} free")
        all_passed = True
        for title, check in _CHECKS.items():
            study = studies[check.shape]
            options = check.options | {"backend": name, "device": device}
            _losses_and_predictions(study, options)  # The first run may compile, so is not timed.
            start = time.perf_counter()
            error = np.abs(_losses_and_predictions(study, options) - expected[title]).max()
            seconds = time.perf_counter() - start
            passed = bool(error <= check.tolerance)
            verdict = "pass" if passed else "FAIL"
            typer.echo(f"  {verdict}  {title:<13} error {error:.0e}  {seconds:.2f} s")
            all_passed = all_passed and passed
        _print_eigensolvers(backend)
    except Exception as error:  # Whatever a driver raises is a finding to report.
        typer.echo(f"\nFAIL  {name} on {device}: {type(error).__name__}: {error}")
        return False
    return all_passed


def _print_eigensolvers(backend: Backend) -> None:
    """Print which ways of solving eigenproblems the device uses, and whether timing chose them."""
    with backend.scope():
        array_on_device = backend.zeros(())
        if backend.eps < _MAX_FLOAT64_EPS:
            typer.echo(f"  secular kernel: {kernel_for(array_on_device).name}")
        how_chosen = "fixed" if backend.is_host else "timed"
        for size in _MATRIX_SIZES:
            choices = describe_choices(array_on_device, size)
            typer.echo(f"  at size {size} ({how_chosen}): {choices}")
