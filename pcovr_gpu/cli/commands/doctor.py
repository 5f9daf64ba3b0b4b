"""`pcovr doctor`: fit small studies on every backend and device, and compare the results."""

import platform
import time
from typing import Any

import numpy as np
import typer

from pcovr_gpu.backend import Backend, format_bytes, list_backends, resolve_backend
from pcovr_gpu.estimators import CompactPCovR, PcovRnnpCV
from pcovr_gpu.report.sections import versions
from pcovr_gpu.simulate import Study, gaussian_study
from pcovr_gpu.solver.eigen import describe_choices, kernel_for

# Each check takes another route through the solver: shape, estimator, and the error allowed.
_CHECKS: dict[str, tuple[tuple[int, int], dict[str, Any], float]] = {
    "wide": ((240, 1200), {}, 1e-8),
    "tall": ((1200, 120), {}, 1e-8),
    "ridge search": ((240, 1200), {"ridge": [0.01, 1.0]}, 1e-8),
    "compact": ((240, 1200), {"kind": CompactPCovR}, 1e-8),
    "svd": ((1200, 120), {"solver": "svd"}, 1e-8),
    "truncated": ((240, 1200), {"solver": "truncated", "max_components": 4}, 1e-8),
    "float32": ((240, 1200), {"dtype": "float32"}, 1e-4),
}


def run(*, require_gpu: bool) -> None:
    places, reasons = list_backends()
    found = {key: number for name, _ in places for key, number in versions(name).items()}
    typer.echo(", ".join(f"{name} {number}" for name, number in found.items()))
    typer.echo(platform.platform())
    studies = {
        shape: gaussian_study(*shape, 1, vaf=0.5, n_test=50) for shape, _, _ in _CHECKS.values()
    }
    expected = {
        name: _reference(studies[shape], options) for name, (shape, options, _) in _CHECKS.items()
    }
    passed = [_check_place(name, device, studies, expected) for name, device in places]
    for name, reason in reasons.items():
        typer.echo(f"\nNo GPU through {name}: {reason}")
    has_gpu = any("cpu" not in device for _, device in places)
    verdict = all(passed) and (has_gpu or not require_gpu)
    typer.echo(
        f"\n{'PASS' if verdict else 'FAIL'}{'' if has_gpu else ' (no GPU was found or tested)'}"
    )
    raise typer.Exit(0 if verdict else 1)


def _results(study: Study, options: dict[str, Any]) -> np.ndarray:
    """Fit a model with these `options`, and return its losses and predictions as one vector."""
    options = dict(options)
    kind = options.pop("kind", PcovRnnpCV)
    model = kind(20 if kind is PcovRnnpCV else [2, 5], cv=4, **options).fit(study.X, study.Y)
    return np.concatenate(
        [np.ravel(model.cv_losses_), np.ravel(model.predict(study.X_test)) / study.Y.std()]
    )


def _reference(study: Study, options: dict[str, Any]) -> np.ndarray:
    """The expected results, from NumPy in float64.

    They come from another solver, so that NumPy's own check can fail too.
    """
    solver = "gram" if options.get("solver") == "svd" else "svd"
    return _results(study, options | {"backend": "numpy", "dtype": None, "solver": solver})


def _check_place(
    name: str, device: str, studies: dict[Any, Study], expected: dict[str, np.ndarray]
) -> bool:
    """Run and print every check on one device of the backend `name`. Return whether all passed."""
    place = {"backend": name, "device": device}
    try:
        backend = resolve_backend(np.empty(0), name, device)
        free = format_bytes(backend.library.free_memory(backend.device))
        typer.echo(f"\n{name} on {device}: {backend.library.hardware(backend.device)}, {free} free")
        passed = True
        for check, (shape, options, allowed) in _CHECKS.items():
            _results(studies[shape], options | place)  # the first run compiles kernels
            began = time.perf_counter()
            error = np.abs(_results(studies[shape], options | place) - expected[check]).max()
            verdict = "pass" if error <= allowed else "FAIL"
            typer.echo(
                f"  {verdict}  {check:<13} error {error:.0e}  {time.perf_counter() - began:.2f} s"
            )
            passed &= bool(error <= allowed)
        _show_choices(backend)
    except Exception as error:  # whatever a driver raises is the finding
        typer.echo(f"\nFAIL  {name} on {device}: {type(error).__name__}: {error}")
        return False
    return passed


def _show_choices(backend: Backend) -> None:
    """Print which ways of solving eigenproblems the device uses, and whether timing chose them."""
    with backend.scope():
        like = backend.zeros(())
        if backend.eps < 1e-10:
            typer.echo(f"  secular kernel: {kernel_for(like).name}")
        how = "fixed" if backend.is_host else "timed"
        for size in (60, 540):
            typer.echo(f"  at size {size} ({how}): {describe_choices(like, size)}")
