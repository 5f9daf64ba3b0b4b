import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import RepeatedKFold

from pcovr_gpu import IndividualModels, PCovR, PcovRnnp, PcovRnnpCV, load, save
from pcovr_gpu.archive import write_archive
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.io import load_metadata
from tests.inference.test_runner import STORED
from tests.stored import runs
from tests.support import assert_close, folds_of, make_data

X, Y = make_data(40, 6)


@pytest.mark.parametrize(
    "model",
    [
        PcovRnnp([0.1, 0.2], blocks={"a": slice(2), "b": range(2, 6)}, dtype=np.float64),
        PcovRnnpCV(
            np.array([0.3, 0.1]),
            ridge=(0.1, 1),
            cv=RepeatedKFold(n_splits=3, n_repeats=2, random_state=1),
        ),
        PCovR("cv", cv=folds_of(40), rotation="promax"),
        PcovRnnp(lam=1, keep="coefficients"),
        IndividualModels(PcovRnnpCV(10)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_comes_back_whole(put, tmp_path, model):
    model = clone(model).fit(put(X), Y)
    save(model, tmp_path / "model", metadata={"atlas": "aal"})
    loaded = load(tmp_path / "model")
    assert vars(loaded).keys() == vars(model).keys()
    for name in (name for name in vars(model) if name.endswith("_") and name != "estimators_"):
        np.testing.assert_array_equal(getattr(loaded, name), to_numpy(getattr(model, name)))
    assert_close(loaded.predict(X), model.predict(put(X)))
    assert_close(clone(loaded).fit(X, Y).predict(X), loaded.predict(X))
    assert load_metadata(tmp_path / "model") == {"atlas": "aal"}


def test_names_are_kept_without_pickle(tmp_path):
    frame = pd.DataFrame(X, columns=list("abcdeé"))
    save(PcovRnnp().fit(frame, pd.Series(Y[:, 0], name="iq")), tmp_path / "m.npz")
    with np.load(tmp_path / "m.npz", allow_pickle=False) as contents:
        assert all(contents[name].dtype != object for name in contents)
    with pytest.raises(ValueError, match="same order"):
        load(tmp_path / "m.npz").predict(frame.iloc[:, ::-1])


def test_format_1_opens():
    stored, fresh = load(STORED / "model-v1.npz"), clone(runs.MODEL).fit(runs.X, runs.Y)
    assert repr(stored) == repr(fresh)
    assert_close(stored.predict(runs.X), fresh.predict(runs.X))
    assert_close(stored.transform(runs.X), fresh.transform(runs.X), 1e-6)
    assert_close(stored.path().coef, fresh.path().coef)


def test_format_2_opens():
    stored = load(STORED / "model-v2.npz")
    fresh = clone(runs.MODEL).fit(runs.X, runs.Y, confounds=runs.CONFOUNDS)
    assert_close(*(m.predict(runs.X, confounds=runs.CONFOUNDS) for m in (stored, fresh)))


@pytest.mark.parametrize("name", runs.OTHER_MODELS)
def test_the_other_models_of_format_2_open(name):
    stored, (model, X, y) = load(STORED / f"model-{name}-v2.npz"), runs.OTHER_MODELS[name]
    method = "predict_proba" if name == "classifier" else "predict"
    assert_close(*(getattr(each, method)(X) for each in (stored, clone(model).fit(X, y))))


def test_format_3_opens_with_its_knots_and_its_calibration_matrix():
    stored = load(STORED / "model-v3.npz")
    assert (list(stored.confound_knots_), stored.calibration_matrix_.shape) == (["age"], (3, 3))
    fresh, X, age = runs.staged()
    assert_close(*(model.predict_proba(X, confounds=age) for model in (stored, fresh)), 1e-6)


def test_a_stored_stack_after_an_embedding_of_some_columns():
    stored, (fresh, X) = load(STORED / "model-v3-stack.npz"), runs.stacked()
    assert stored[-1].block_names_ == ["edges", "others"]
    assert_close(stored.predict(X), fresh.predict(X), 1e-6)


def test_damage_is_refused(tmp_path):
    path, model = tmp_path / "model", PcovRnnp().fit(X, Y)
    save(model, path)
    whole = path.read_bytes()
    at = whole.index(model.x_mean_.tobytes())
    for damaged in (whole[: len(whole) // 2], b"", whole[:at] + b"\1" * 8 + whole[at + 8 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            load(path)


@pytest.mark.parametrize(
    ("kind", "version", "message"),
    [
        ("model", 6, "upgrade pcovr_gpu"),
        ("checkpoint", 1, "is a pcovr_gpu checkpoint"),
        ("model", 1, "damaged"),
    ],
)
def test_other_archives_are_refused(tmp_path, kind, version, message):
    write_archive(tmp_path / "file", kind, version, {}, {})
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "file")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("no space")

    path, model = tmp_path / "model", PcovRnnp().fit(X, Y)
    save(model, path)
    with pytest.raises(NotFittedError):
        save(PcovRnnp(), path)
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="no space"):
        save(model, path)
    assert list(tmp_path.iterdir()) == [path]
    assert_close(load(path).coef_, model.coef_)
