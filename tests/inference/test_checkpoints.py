"""A checkpoint resumes its own run, from any release, and answers for no other."""

import shutil
import warnings
from functools import partial, wraps
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from pcovr_gpu import CompactPCovR, DataWarning, PcovRnnpCV, evaluate
from pcovr_gpu.archive import read_archive
from pcovr_gpu.inference.running import checkpoint, runner
from tests.inference.test_runner import MODEL, X, Y, permuted
from tests.stored import runs, samples
from tests.support import assert_close

STORED = Path(__file__).parents[1] / "stored"
RUNS = {f"checkpoint-{k}-v{v}": run for k, run in runs.RUNS.items() for v in (1, 2)}
for release in ("84fbc11", "6370434"):
    RUNS |= {f"{release}/checkpoint-{kind}": run for kind, run in samples.RUNS.items()}
RUNS |= {f"6370434/checkpoint-{kind}": run for kind, run in samples.SUBCLASS_RUNS.items()}
# The last one cannot tell which function it was made with.
CORRECTED = {
    "checkpoint-permutation-v1",
    "84fbc11/checkpoint-pipeline-confounds",
    "84fbc11/checkpoint-function",
}


@pytest.mark.parametrize("name", sorted(RUNS.keys() - CORRECTED))
def test_a_stored_checkpoint_resumes(tmp_path, name, monkeypatch):
    path = shutil.copy(STORED / f"{name}.npz", tmp_path)
    expected, ran, run = RUNS[name](), [], runner.run_tasks
    monkeypatch.setattr(runner, "run_tasks", lambda job, k: ran.append((job, k[0])) or run(job, k))
    assert_close(RUNS[name](checkpoint=path), expected)
    assert min(i for job, i in ran if hasattr(job, "title")) == 1


@pytest.mark.parametrize("name", sorted(CORRECTED))
def test_a_checkpoint_of_a_corrected_method_is_left_whole(tmp_path, name):
    stored = STORED / f"{name}.npz"
    path = Path(shutil.copy(stored, tmp_path / "run.npz"))
    for _ in range(2):
        with pytest.warns(DataWarning, match="has since been corrected"):
            assert_close(RUNS[name](checkpoint=path), RUNS[name]())
    assert path.read_bytes() == stored.read_bytes()
    assert read_archive(tmp_path / "run-v2.npz", "checkpoint", 2)[0]["tasks_done"] > 1


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"X": X + np.eye(40, 100)}, "data"),
        ({"confounds": np.arange(40)}, "data"),
        ({"model": PcovRnnpCV(20, cv=3, rule="min")}, "settings"),
        ({"random_state": 1}, "settings"),
        ({"n_permutations": 4}, "settings"),
        ({"blocks": np.arange(40) % 2}, "settings"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path, change, part):
    options = {"n_permutations": 3, "checkpoint": tmp_path / "run"}
    permuted(**options)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=f"other {part}"):
        permuted(**options | change)
    permuted(model=PcovRnnpCV(20, cv=3, max_memory="1GB"), **options)
    assert (tmp_path / "run").read_bytes() == before


def test_another_file_is_not_overwritten(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="not a pcovr_gpu checkpoint"):
        permuted(checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "is_corrected"),
    [
        ({}, False),
        ({"confounds": np.arange(40)}, True),
        ({"groups": np.arange(40) ** 2 // 150}, True),
    ],
)
def test_format_1_resumes_only_where_tuning_is_as_it_was(
    tmp_path, monkeypatch, options, is_corrected
):
    run = partial(evaluate, MODEL, X, Y, cv=3, checkpoint=tmp_path / "run.npz", **options)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "CHECKPOINT_VERSION", 1)
        run()
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        run()
    assert (tmp_path / "run-v2.npz").exists() == is_corrected


def scaled_by(factor):
    return lambda X: X * factor


def calling(helper):
    """A function that finds `helper` among its module's names."""
    return eval("lambda X: helper(X)", {"helper": helper})


def through_a_package(helper):
    package, package.inner = ModuleType("lab"), ModuleType("lab.inner")
    package.inner.helper = helper
    package.__file__ = package.inner.__file__ = __file__
    return eval("lambda X: lab.inner.helper(X)", {"lab": package})


def picking(labels):
    chosen = pd.Series(1, labels)
    return lambda X: X[:, chosen.index]


def disguised(factor):
    return wraps(np.tanh)(lambda X: np.tanh(factor * X))


class Power:
    def __init__(self, exponent):
        self.exponent = exponent

    def __call__(self, X):
        return np.abs(X) ** self.exponent


def capped_at(limit):
    class Capped(CompactPCovR):
        def fit(self, X, y):
            return super().fit(X, np.minimum(y, limit))

    return Capped()


FUNCTIONS = {
    "a name": (lambda X: np.tanh(X), lambda X: np.cos(X)),
    "a constant": (lambda X: X[:, :30], lambda X: X[:, :1]),
    "a default": (lambda X, k=30: X[:, :k], lambda X, k=1: X[:, :k]),
    "a closure": (scaled_by(np.ones(100)), scaled_by(np.arange(100))),
    "a helper": (calling(lambda X: X**2), calling(lambda X: X**3)),
    "a module": (through_a_package(lambda X: X**2), through_a_package(lambda X: X**3)),
    "an index": (picking([0, 1]), picking([2, 3])),
    "a wrapper": (disguised(1), disguised(2)),
    "a partial": (partial(np.clip, a_min=-9, a_max=9), partial(np.clip, a_min=0, a_max=9)),
    "an object": (Power(1), Power(2)),
    "a bound method": (Power(1).__call__, Power(2).__call__),
    "a ufunc": (np.tanh, np.cos),
}
PAIRS = {
    name: [make_pipeline(FunctionTransformer(function), Ridge()) for function in pair]
    for name, pair in FUNCTIONS.items()
} | {"a subclass": (capped_at(10), capped_at(11))}


@pytest.mark.parametrize("difference", PAIRS)
def test_a_model_that_differs_inside_its_code_is_another_model(tmp_path, difference):
    (first, second), options = PAIRS[difference], {"cv": 2, "checkpoint": tmp_path / "run"}
    assert_close(*(evaluate(first, X, Y, **options).r2 for _ in range(2)))
    with pytest.raises(ValueError, match="is from a run with other"):
        evaluate(second, X, Y, **options)


def test_columns_that_a_step_picks_by_name_must_keep_their_names(tmp_path):
    model = make_pipeline(make_column_transformer(("passthrough", ["x0", "x1"])), Ridge())
    frame = pd.DataFrame(X).add_prefix("x")
    evaluate(model, frame, Y, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="other names of columns"):
        evaluate(model, frame.set_axis(frame.columns[::-1], axis=1), Y, checkpoint=tmp_path / "run")


def test_what_a_function_does_not_use_does_not_stop_its_run(tmp_path):
    def run(unrelated):
        centred = eval("lambda X: X - X.mean()", {"mean": unrelated})
        steps = map(FunctionTransformer, [centred, scipy.stats.norm(0, 2).cdf])
        return evaluate(make_pipeline(*steps, Ridge()), X, Y, checkpoint=tmp_path / "run").r2

    assert_close(run(1), run(scipy.stats.norm.rvs()))
