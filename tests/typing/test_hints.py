"""What the estimators declare to an editor is what they have."""

import inspect
import typing

import numpy as np
import pandas as pd
import pytest

import pcovr_gpu as pc
from pcovr_gpu.estimators import hints
from pcovr_gpu.estimators.engine.options import KEEPS, SOLVERS
from pcovr_gpu.solver.solution import ROTATIONS
from tests.stored import samples
from tests.typing import user_script

# A model file needs these, and the manual does not list them.
INTERNAL = {"path_floor_", "path_weights_", "path_y_loadings_", "cv_fold_weights_", "cv_repeats_"}


def test_the_type_checked_script_runs():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 6))
    user_script.fit_every_estimator(X, X[:, :2] + rng.normal(size=(60, 2)))


def is_of_type(value, hint):
    if isinstance(hint, type(int | str) | type(typing.Optional[int])):  # noqa: UP045
        return any(is_of_type(value, each) for each in typing.get_args(hint))
    if typing.get_origin(hint) is typing.Literal:
        return value in typing.get_args(hint)
    if isinstance(hint, typing.TypeVar):
        return isinstance(value, hint.__bound__)
    return isinstance(
        value, np.ndarray if "NDArray" in str(hint) else typing.get_origin(hint) or hint
    )


@pytest.mark.parametrize("name", samples.MODELS)
def test_every_fitted_attribute_is_declared_with_its_type(name):
    fitted = samples.MODELS[name]()
    for model in getattr(fitted, "named_steps", {"": fitted}).values():
        declared = typing.get_type_hints(type(model))
        for attribute in {key for key in vars(model) if key.endswith("_")} - INTERNAL:
            assert is_of_type(getattr(model, attribute), declared[attribute]), attribute


def test_the_declared_choices_are_those_that_are_accepted():
    assert typing.get_args(hints.Solver) == SOLVERS
    assert typing.get_args(hints.Keep) == KEEPS
    assert set(typing.get_args(typing.get_args(hints.Rotation)[0])) == set(ROTATIONS)


def test_a_subclass_may_set_only_some_parameters():
    class Small(pc.PcovRnnp):
        def __init__(self, lam=0.1):
            self.lam = lam

    X, Y = pd.DataFrame(samples.X), samples.Y
    np.testing.assert_array_equal(Small().fit(X, Y).coef_, pc.PcovRnnp(0.1).fit(X, Y).coef_)


@pytest.mark.parametrize("kind", [pc.PcovRnnpCV, pc.PCovR, pc.CompactPCovR, pc.PCovRClassifier])
def test_a_shared_parameter_has_one_type_and_one_default(kind):
    reference = inspect.signature(pc.PcovRnnp).parameters
    shared = list(reference)[list(reference).index("max_components") :]
    own = inspect.signature(kind).parameters
    assert [own[name] for name in shared] == [reference[name] for name in shared]
