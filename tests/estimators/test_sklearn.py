import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from pcovr_gpu import CompactPCovR, IndividualModels, PCovR, PcovRnnp, PcovRnnpCV
from tests.support import assert_close, ignore_instability, make_data

ESTIMATORS = [PcovRnnp(), PcovRnnpCV(), PCovR(), CompactPCovR(), IndividualModels(PcovRnnp())]


@ignore_instability
@pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_estimator_checks(estimator):
    results = estimator_checks.check_estimator(estimator, on_fail=None, on_skip=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names_are_checked(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_in_a_pipeline_and_a_grid_search():
    X, Y = make_data(80, 10)
    pipeline = make_pipeline(StandardScaler(), PcovRnnp())
    search = GridSearchCV(pipeline, {"pcovrnnp__lam": [0.99, 0.02]}, cv=GroupKFold(4))
    search.fit(X, Y, groups=np.arange(80) // 2)
    assert search.best_params_ == {"pcovrnnp__lam": 0.02}
    assert_close(search.predict(X), PcovRnnp(0.02).fit(X, Y).predict(X))


def test_data_frames():
    X, Y = make_data(60, 4)
    frame, outcomes = pd.DataFrame(X, columns=list("abcd")), pd.DataFrame(Y, columns=["u", "v"])
    model = PcovRnnp(0.2).set_output(transform="pandas").fit(frame, outcomes)
    assert list(model.target_names_) == ["u", "v"]
    assert model.transform(frame).columns[0] == "pcovrnnp0"
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list("bacd")])


def test_a_pickle_predicts_with_numpy_alone(put, tmp_path):
    X, Y = make_data(40, 6)
    model = PcovRnnpCV().fit(put(X), Y)
    (tmp_path / "model").write_bytes(pickle.dumps((model, X)))
    assert type(model.coef_) is type(put(X))
    assert_close(pickle.loads(pickle.dumps(model)).predict(X), model.predict(put(X)))
    assert b"torch." not in pickle.dumps(model)


def test_a_model_fitted_on_torch_opens_where_torch_is_absent(tmp_path):
    torch = pytest.importorskip("torch")
    X, Y = make_data(40, 6)
    model = PcovRnnpCV(backend="torch").fit(torch.tensor(X), Y)
    (tmp_path / "model").write_bytes(pickle.dumps((model, X)))
    program = (
        "import pickle, sys\n"
        "class Absent:\n"
        "    def find_spec(self, name, *rest):\n"
        "        if name == 'torch': raise ImportError\n"
        "sys.meta_path.insert(0, Absent())\n"
        "model, X = pickle.load(open(sys.argv[1], 'rb')); print(model.predict(X)[0, 0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path / "model"])
    assert float(printed) == pytest.approx(model.predict(X)[0, 0])


def test_progress_goes_to_standard_error_on_request(capsys):
    X, Y = make_data(40, 6)
    PcovRnnpCV().fit(X, Y)
    assert capsys.readouterr() == ("", "")
    PcovRnnpCV(progress=True).fit(X, Y)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "11/11" in printed.err
