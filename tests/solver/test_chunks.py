"""X as a Dask array gives what the iterative route gives in one process."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pcovr_gpu as pc
from pcovr_gpu.backend import Chunks
from tests.support import IN_PROCESS, assert_close, make_data

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

X, Y = make_data(45, 120)
ROWS = np.arange(45)
TABLE = pd.DataFrame({"motion": np.sin(ROWS), "site": list("abc") * 15})
UNEVEN = (20, 1, 24), (70, 50)


def iterative(model):
    return clone(model).set_params(**{k: "iterative" for k in model.get_params() if "solver" in k})


@pytest.fixture(autouse=True)
def one_thread():
    with pytest.importorskip("dask").config.set(scheduler="sync"):
        yield


@pytest.fixture
def client():
    with distributed.Client(threads_per_worker=1, set_as_default=False, **IN_PROCESS) as made:
        yield made


@pytest.mark.parametrize(
    ("chunks", "settings", "design"),
    [
        ((23, 120), {}, {}),
        ((45, 50), {"ridge_per_outcome": True}, {"sample_weight": ROWS % 4}),
        (UNEVEN, {"impute": True}, {"groups": ROWS // 3, "confounds": TABLE}),
        ((30, 70), {"partial_outcomes": True, "blocks": [0] * 100 + [1] * 20}, {}),
        (((0, 45), (60, 0, 60)), {"scale": False}, {"confounds": TABLE, "deconfound": "y"}),
    ],
)
def test_any_chunks_give_the_local_fit(chunks, settings, design):
    x = np.where((X * 100 % 37 < 1) & settings.get("impute", False), np.nan, X + 1e3)
    y = np.where((Y * 100 % 5 < 1) & settings.get("partial_outcomes", False), np.nan, Y)
    spread, new = da.from_array(x, chunks), {"confounds": design.get("confounds")}
    model = pc.CompactPCovR(**settings).fit(spread, y, **design)
    local = iterative(model).fit(x, y, **design)
    assert model.routes_ == ["iterative"]
    assert_close(model.x_loadings_, local.x_loadings_)
    assert_close(model.predict(spread, **new), local.predict(x, **new))
    assert_close(model.transform(spread, **new), local.transform(x, **new))


def test_workers_compute_with_the_named_backend():
    pytest.importorskip("torch")
    x, labels = X.astype(np.float32), Y[:, 0] > 10
    model = pc.PCovRClassifier(backend="torch", dtype="float32").fit(
        da.from_array(x, UNEVEN), labels
    )
    assert (model.backend_, type(model.coef_)) == ("torch", np.ndarray)
    assert_close(model.coef_, iterative(pc.PCovRClassifier()).fit(x, labels).coef_, 1e-3)


def test_inference_reads_each_chunk_once_and_keeps_it_on_a_worker(client, tmp_path):
    def read(chunk, block_id=None):
        with (tmp_path / "reads").open("a") as file:
            file.write(f"{block_id}\n")
        return chunk

    spread, model = da.from_array(X, (23, 60)).map_blocks(read, meta=X[:0]), pc.CompactPCovR(cv=2)
    found = pc.evaluate(model, spread, Y, cv=2, client=client, checkpoint=tmp_path / "run.npz")
    assert_close(found.predictions, pc.evaluate(iterative(model), X, Y, cv=2).predictions)
    assert sorted((tmp_path / "reads").read_text().splitlines()) == list(map(str, np.ndindex(2, 2)))
    with pytest.raises(ValueError, match="other data"):
        pc.evaluate(model, spread + 1, Y, cv=2, checkpoint=tmp_path / "run.npz")


def test_patterns_and_resamples():
    spread, model = da.from_array(X, (23, 120)), pc.CompactPCovR(cv=2, solver="iterative")
    found, local = (
        pc.pattern_test(model, x, Y, n_permutations=9, feature_sets=np.arange(120) % 3)
        for x in (spread, X)
    )
    assert_close(found.corrected_p_values, local.corrected_p_values)
    assert_close(found.by_set["correlation"], local.by_set["correlation"])
    found, local = (pc.bootstrap(model, x, Y, n_resamples=2).coef.upper for x in (spread, X))
    assert_close(found, local)


def test_only_thin_arrays_reach_this_process(monkeypatch):
    sizes, summed = [], Chunks.summed

    def watched(*arguments):
        terms = summed(*arguments)
        # A key that starts with a number is a result. The others are flags about the workers.
        sizes.append(sum(np.size(value) for key, value in terms.items() if type(key[0]) is int))
        return terms

    monkeypatch.setattr(Chunks, "summed", watched)
    x, y = make_data(600, 4000, 1, noise=0.1)
    pc.CompactPCovR(1, ridge=10, cv=2).fit(da.from_array(x, (300, 2000)), y)
    assert 0 < max(sizes) <= 600 * 256  # the columns in which copies are looked for


@pytest.mark.parametrize("shape", ["edges", "matrices"])
def test_matrix_log_is_lazy_and_names_the_row_at_fault(shape):
    rng, upper = np.random.default_rng(0), np.triu_indices(6, 1)
    given = np.array([np.corrcoef(rng.normal(size=(6, 30))) for _ in ROWS])
    given = given if shape == "matrices" else given[:, *upper]
    log = pc.MatrixLog(fisher_z=False)
    edges = log.fit_transform(da.from_array(given, 4 if shape == "matrices" else (20, 7)))
    assert_close(edges.compute(), log.fit_transform(given), 1e-13)
    model, spread = (
        make_pipeline(log, pc.CompactPCovR(cv=2, solver="iterative")),
        da.from_array(given, 25),
    )
    assert_close(*(pc.evaluate(model, x, Y, cv=2).predictions for x in (spread, given)))
    given[31] *= 9
    with pytest.raises(ValueError, match="row 31 "):
        log.transform(da.from_array(given, 10)).compute()


def test_bad_values_and_outliers_are_named_by_their_place_in_x():
    x = X.copy()
    x[30, 100] = 1e5
    with pytest.warns(pc.OutlierWarning, match=r"row 30 \(column 100\)"):
        pc.CompactPCovR(1, ridge=1, cv=2).fit(da.from_array(x, UNEVEN), Y)
    x[30, 100] = np.nan
    with pytest.raises(ValueError, match="NaN in row 30 and column 100"):
        pc.CompactPCovR().fit(da.from_array(x, UNEVEN), Y)


@pytest.mark.parametrize(
    "model",
    [
        pc.PcovRnnpCV(solver="gram"),
        pc.CompactPCovR(solver="svd"),
        pc.IndividualModels(pc.PCovR()),
        Ridge(),
        make_pipeline(StandardScaler(), pc.CompactPCovR()),
    ],
    ids=repr,
)
def test_other_models_say_so_before_any_chunk_is_read(model):
    unreadable = da.from_array(X, 20).map_blocks(lambda chunk: 1 / 0, meta=X[:0])
    with pytest.raises(ValueError, match="A Dask array takes the iterative route"):
        pc.evaluate(model, unreadable, Y)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        pc.CompactPCovR().fit(unreadable[unreadable[:, 0] > 0], Y)


def test_masked_cells_are_missing():
    masked, model = np.ma.masked_greater(X, 5), pc.CompactPCovR(cv=2, impute=True)
    found = model.fit(da.from_array(masked, UNEVEN, asarray=False), Y).coef_
    assert masked.mask.any()
    assert_close(found, iterative(model).fit(masked.filled(np.nan), Y).coef_)
