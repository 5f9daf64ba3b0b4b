"""The labels of xarray and Dask objects are checked wherever those of pandas are."""

import functools
import inspect
import itertools
import uuid

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import pcovr_gpu as pc
from tests.support import assert_close, make_data

xr = pytest.importorskip("xarray")
dd = pytest.importorskip("dask.dataframe")

N = 36
VALUES, OUTCOMES = make_data(N, 4)
IDS = pd.Index([f"s{i:02}" for i in range(N)], name="subject")
X = pd.DataFrame(VALUES, IDS, list("abcd"))
Y = pd.DataFrame(OUTCOMES, IDS, ["u", "v"])
ROWS = pd.Series(np.arange(N), IDS)
CLASSES = (Y["u"] > Y["u"].median()).map({True: "high", False: "low"})
# Every argument that has a value for each row.
ARGUMENTS = {
    "X": X,
    "y": Y,
    "sample_weight": (1 + ROWS % 3).rename("weight"),
    "groups": (ROWS // 2).rename("family"),
    "persons": ROWS.rename("person"),
    "confounds": pd.DataFrame({"age": ROWS * 7 % 11, "site": ["north", "east", "west"] * 12}),
    "blocks": (ROWS // 18).rename("batch"),
    "calibration": (ROWS < 24).rename("is_early"),
}


def as_data_array(values):
    return xr.DataArray(values.to_numpy(), values.axes, name=getattr(values, "name", None))


def as_lazy_data_array(values):
    return as_data_array(values).chunk(10)


def with_ids_in_another_coordinate(values):
    array = as_data_array(values)
    return (
        array.rename({array.dims[0]: "row"})
        .drop_vars("row")
        .assign_coords(id=("row", values.index.to_numpy()))
    )


def as_dataset(values):
    return as_data_array(values) if values.ndim == 1 else xr.Dataset.from_dataframe(values)


def as_dask(values):
    return dd.from_pandas(values, npartitions=2, sort=False)


CONTAINERS = [
    as_data_array,
    as_lazy_data_array,
    with_ids_in_another_coordinate,
    as_dataset,
    as_dask,
]
every_container = pytest.mark.parametrize("container", CONTAINERS)


@pytest.fixture(autouse=True)
def no_dask_threads():
    with pytest.importorskip("dask").config.set(scheduler="sync"):
        yield


def fitted(model, y=Y):
    return model.fit(X, y, confounds=ARGUMENTS["confounds"])


HALVES = {"first": ["a", "b"], "second": ["c", "d"]}
REGRESSORS = {
    "compact": lambda: pc.CompactPCovR(),
    "published": lambda: pc.PcovRnnpCV(5, cv=2),
    "each": lambda: pc.IndividualModels(pc.CompactPCovR(), partial_outcomes=True),
    "stack": lambda: pc.StackedBlocks(pc.CompactPCovR(), HALVES),
}
CLASSIFIERS = {
    "classifier": lambda: pc.PCovRClassifier(),
    "stacked classifier": lambda: pc.StackedBlocks(pc.PCovRClassifier(), HALVES),
}
APPLYING = ["predict", "predict_proba", "decision_function", "transform", "score"]
# Each function of inference, its options, and the attribute that holds its result.
INFERENCE = {
    "evaluate": ({"cv": 2}, "predictions"),
    "permutation_test": ({"cv": 2, "n_permutations": 3}, "observed"),
    "pattern_test": ({"n_permutations": 3}, "p_values"),
    "bootstrap": ({"n_resamples": 3}, "coef"),
    "split_half": ({"n_splits": 2}, "summary"),
    "validate": ({"n_permutations": 3}, "predictions"),
    "calibrate_and_validate": ({"cv": 2}, "validation_r2"),
}


def method_call(make, method, y):
    """A function of the arguments of that method, which returns numbers; and those arguments."""
    model = functools.cache(lambda: fitted(make(), y))

    def call(**given):
        if method == "fit":
            return make().fit(**given).coef_
        if method == "fit_transform":
            return make().fit_transform(**given)
        return getattr(model(), method)(**given)

    taken = inspect.signature(getattr(make(), method.removesuffix("_transform"))).parameters
    return call, {name: values for name, values in (ARGUMENTS | {"y": y}).items() if name in taken}


def inference_call(name):
    function, (options, attribute) = getattr(pc, name), INFERENCE[name]

    def call(**given):
        model = pc.PcovRnnp(ridge=0.1)
        model = fitted(model) if name == "validate" else model
        result = getattr(function(model, **given, **options), attribute)
        if isinstance(result, pd.DataFrame):
            return result.select_dtypes("number").fillna(0)
        return getattr(result, "mean", result) if name == "bootstrap" else result

    taken = inspect.signature(function).parameters
    return call, {name: values for name, values in ARGUMENTS.items() if name in taken}


CALLS = {
    f"{name}.{method}": method_call(make, method, CLASSES if name in CLASSIFIERS else Y)
    for name, make in (REGRESSORS | CLASSIFIERS).items()
    for method in ["fit", "fit_transform", *APPLYING]
    if hasattr(make(), method)
} | {name: inference_call(name) for name in INFERENCE}


def test_every_function_of_inference_that_takes_rows_is_listed():
    functions = filter(inspect.isfunction, (getattr(pc, name) for name in pc.__all__))
    takes_rows = {each.__name__ for each in functions if "X" in inspect.signature(each).parameters}
    assert takes_rows == set(INFERENCE)


@pytest.mark.parametrize("name", CALLS)
def test_aligned_labels_give_what_pandas_gives_with_no_warning(name):
    call, arguments = CALLS[name]
    expected = call(**arguments)
    for container in CONTAINERS:
        # A DataArray has one type, so its confounds of mixed types are held as objects.
        found = call(**{key: container(values) for key, values in arguments.items()})
        np.testing.assert_array_equal(np.shape(found), np.shape(expected))
        if np.asarray(expected).dtype.kind == "f":
            assert_close(found, expected, 1e-10)
        else:
            np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("container", [as_data_array, as_dask])
@pytest.mark.parametrize("name", CALLS)
def test_any_argument_in_another_order_draws_a_warning(name, container):
    call, arguments = CALLS[name]
    aligned = {key: container(values) for key, values in arguments.items()}
    for key in sorted(arguments.keys() - {"X"}):
        # The values stay in their rows, so that only the labels can give a reason to complain.
        relabelled = container(arguments[key].set_axis(IDS[::-1]))
        with pytest.warns(pc.DataWarning, match=f"X and {key} have the same index labels"):
            call(**aligned | {key: relabelled})


@pytest.mark.parametrize(
    ("of_x", "of_y"), list(itertools.product([pd.DataFrame, *CONTAINERS], repeat=2))
)
def test_labels_are_compared_between_libraries(of_x, of_y):
    with pytest.warns(pc.DataWarning, match="another order"):
        pc.PcovRnnp().fit(of_x(X), of_y(Y[::-1]))


def test_the_warnings_advice_for_xarray_works():
    x, y = as_data_array(X), as_data_array(Y["u"][::-1])
    expected = pc.PcovRnnp().fit(VALUES, OUTCOMES[:, 0]).coef_
    assert_close(pc.PcovRnnp().fit(x, y.reindex_like(x)).coef_, expected)


@every_container
@pytest.mark.parametrize(("model", "y"), [(Ridge(), Y), (pc.PCovRClassifier(), CLASSES)])
def test_an_evaluation_remembers_the_order_of_its_rows(container, model, y):
    site = ARGUMENTS["blocks"]
    result = pc.evaluate(model, container(X), y.to_numpy(), cv=2)
    pd.testing.assert_frame_equal(
        result.by_label(container(site)), result.by_label(site.to_numpy())
    )
    with pytest.warns(pc.DataWarning, match="another order"):
        result.by_label(container(site[::-1]))


@every_container
@pytest.mark.parametrize("name", [name for name in CALLS if name.split(".")[-1] in APPLYING])
def test_columns_of_x_in_another_order_are_refused(name, container):
    call, arguments = CALLS[name]
    with pytest.raises(ValueError, match="same order"):
        call(**arguments | {"X": container(X[list("badc")])})


@every_container
def test_a_stored_model_keeps_the_names_of_its_columns(container, tmp_path):
    confounds = ARGUMENTS["confounds"]
    pc.save(
        pc.PcovRnnp().fit(container(X), container(Y), confounds=container(confounds)),
        tmp_path / "model",
    )
    model = pc.load(tmp_path / "model")
    assert list(model.feature_names_in_) == list("abcd")
    swapped = model.score(
        X, container(Y[["v", "u"]]), confounds=container(confounds[["site", "age"]])
    )
    assert swapped == pytest.approx(fitted(pc.PcovRnnp()).score(X, Y, confounds=confounds))


def of_features(values):
    return pd.Series(values, list("abcd"))


# Every parameter that has a value for each predictor, outcome or block, and what it decides.
NAMED_VALUES = {
    "blocks": (
        of_features(["one", "two", "two", "two"]),
        lambda given: pc.PcovRnnp(blocks=given).fit(X, Y).coef_,
    ),
    "blocks of a stack": (
        of_features(["one", "two", "two", "two"]),
        lambda given: pc.StackedBlocks(pc.CompactPCovR(), given).fit(X, Y).coef_,
    ),
    "block_weights": (
        pd.Series({"first": 1.0, "second": 5.0}),
        lambda given: pc.PcovRnnp(blocks=HALVES, block_weights=given).fit(X, Y).coef_,
    ),
    "lam": (
        pd.Series({"u": 0.01, "v": 0.3}),
        lambda given: pc.PcovRnnp(given).fit(X, Y).coef_,
    ),
    "feature_sets": (
        of_features(["one", "two", "two", "two"]),
        lambda given: pc.pattern_test(
            pc.PcovRnnp(), X, Y, n_permutations=3, feature_sets=given
        ).by_set["pattern"],
    ),
}


@pytest.mark.parametrize("container", [as_data_array, as_dask])
@pytest.mark.parametrize("name", NAMED_VALUES)
def test_named_values_are_joined_by_name(name, container):
    values, call = NAMED_VALUES[name]
    assert_close(call(container(values[::-1])), call(values.tolist()))


@every_container
def test_prediction_intervals_join_the_outcomes_by_name(container):
    expected = pc.prediction_intervals(OUTCOMES, OUTCOMES)[0][:, ::-1]
    assert_close(pc.prediction_intervals(container(Y), container(Y[["v", "u"]]))[0], expected)


def counting(container):
    """X as a lazy object in one piece, and a list that grows whenever that piece is computed."""
    computed = []

    def count(piece):
        computed.append(1)
        return piece

    # Dask reuses an earlier expression whose function looks the same, so each one is marked.
    count.__name__ = count.__qualname__ = f"count_{uuid.uuid4().hex}"
    if container is as_dask:
        return dd.from_pandas(X, npartitions=1).map_partitions(count, meta=X[:0]), computed
    array = as_data_array(X).chunk()
    return array.copy(data=array.data.map_blocks(count, meta=VALUES[:0])), computed


@pytest.mark.parametrize("name", CALLS)
def test_a_dask_frame_is_computed_only_once(name):
    (call, arguments), (lazy, computed) = CALLS[name], counting(as_dask)
    call(**arguments | {"X": lazy})
    assert len(computed) == 1


@pytest.mark.parametrize("name", ["compact.fit", "compact.score", *INFERENCE])
def test_a_lazy_data_array_is_not_computed_for_its_labels(name):
    (call, arguments), (lazy, computed) = CALLS[name], counting(as_data_array)
    call(**arguments | {"X": lazy})
    assert len(computed) == 1


def test_dimensions_that_nothing_names_are_taken_by_position():
    x = xr.DataArray(VALUES, {"network": ["left", "left", "right", "right"]}, ["row", "network"])
    model = pc.PcovRnnp().fit(x, Y.set_axis(range(N)[::-1]))
    assert_close(model.predict(VALUES), pc.PcovRnnp().fit(VALUES, OUTCOMES).predict(VALUES))


def test_another_librarys_pipeline_gets_a_data_array_untouched():
    series = xr.DataArray(np.stack([VALUES] * 2, -1), {"subject": IDS}, ["subject", "node", "time"])
    model = make_pipeline(FunctionTransformer(lambda x: x.mean("time").to_numpy()), Ridge())
    expected = pc.evaluate(Ridge(), VALUES, OUTCOMES, cv=2).predictions
    assert_close(pc.evaluate(model, series, Y, cv=2).predictions, expected)
    with pytest.warns(pc.DataWarning, match="another order"):
        pc.evaluate(model, series, Y[::-1], cv=2)


@pytest.mark.parametrize("container", [pd.DataFrame, as_data_array, as_dask])
@pytest.mark.parametrize("step", [pc.MatrixLog(fisher_z=False), FunctionTransformer(np.asarray)])
@pytest.mark.parametrize("name", INFERENCE)
def test_rows_are_compared_before_a_pipelines_steps_drop_their_labels(name, step, container):
    edges = pd.DataFrame(np.random.default_rng(0).uniform(-0.3, 0.3, (N, 3)), IDS, list("abc"))
    model = make_pipeline(step, pc.PcovRnnp(ridge=0.1))
    if name == "validate":
        model = clone(model).fit(edges, Y)
    with pytest.warns(pc.DataWarning, match="X and y have the same index labels"):
        getattr(pc, name)(model, container(edges), Y[::-1], **INFERENCE[name][0])


class WithOwnFit(pc.PcovRnnp):
    def fit(self, X, y, **options):
        return super().fit(X, y, **options)


def test_a_subclass_gets_y_and_the_confounds_under_the_labels_of_x():
    x, y, age = (each.set_axis(range(N)[::-1]) for each in (X, Y, ARGUMENTS["confounds"]["age"]))
    found = pc.pattern_test(WithOwnFit(), as_data_array(x), y, confounds=age, n_permutations=3)
    expected = pc.pattern_test(pc.PcovRnnp(), x, y, confounds=age, n_permutations=3)
    assert_close(found.patterns, expected.patterns)


def test_a_dataset_that_is_no_table_is_refused():
    with pytest.raises(ValueError, match=r"Pass one variable, as dataset\[name\]"):
        pc.PcovRnnp().fit(xr.Dataset({"edges": as_data_array(X)}), Y)


@pytest.mark.parametrize("dtype", ["string", "category"])
def test_the_same_labels_in_another_type_give_no_warning(dtype):
    model = pc.PcovRnnp().fit(X.set_axis(IDS.astype(dtype)), Y.set_axis(IDS.astype(object)))
    assert_close(model.coef_, pc.PcovRnnp().fit(VALUES, OUTCOMES).coef_)
