import numpy as np
import pytest
from sklearn.base import clone

from pcovr_gpu import (
    CompactPCovR,
    PCovR,
    PcovRnnp,
    PcovRnnpCV,
    bootstrap,
    evaluate,
    permutation_test,
)
from pcovr_gpu.backend import to_numpy
from tests.support import SHAPES, assert_close, before_each_pass, make_data, shaped

torch = pytest.importorskip("torch")
from tests.backend.shadow_device import ShadowDevice  # noqa: E402

ON_DEVICE = {"backend": "torch", "device": "meta"}


def test_the_stand_in_catches_what_a_gpu_would():
    with ShadowDevice() as device:
        there = torch.ones(2, 2).to("meta")
        with pytest.raises(RuntimeError, match="mixes"):
            there @ torch.ones(2, 2)
        assert float((there @ there).sum()) == 8
    assert (device.reads, device.values_sent) == (1, 4)
    # The product and the sum are launches. The upload and the float are waits.
    assert (device.launches, device.waits) == (2, 2)


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize(
    "model",
    [
        PcovRnnpCV(lams=8, cv=4),
        PcovRnnpCV(lams=8, cv=4, loss="yx", solver="svd"),
        PcovRnnpCV(lams=8, cv=4, ridge=[0.1, 1], adaptive=2, impute=True, lam_per_outcome=True),
        PCovR(2, rotation="promax"),
    ],
    ids=repr,
)
def test_no_devices_are_mixed(kind, model):
    X, Y = shaped(kind)
    weights = np.arange(len(X)) % 3 + 1
    expected = model.fit(X, Y, weights).predict(X)
    with ShadowDevice():
        there = torch.tensor(X).to("meta")
        predicted = model.fit(there, Y, weights).predict(there)
        assert predicted.is_meta
        assert model.inverse_transform(model.transform(there)).is_meta
        assert_close(to_numpy(predicted), expected)


@pytest.mark.parametrize(
    "model",
    [PcovRnnp(solver="truncated", max_components=3), PcovRnnpCV(ridge=[0.1, 1], cv=3)],
    ids=repr,
)
def test_the_iterative_solvers_stay_on_the_device(model):
    X, Y = make_data(210, 600, 1)
    expected = model.fit(X, Y).coef_
    with ShadowDevice():
        assert_close(model.set_params(**ON_DEVICE).fit(X, Y).coef_, expected)


def traffic(X, Y, **options):
    with ShadowDevice() as device:
        PcovRnnpCV(keep="coefficients", **ON_DEVICE, **options).fit(X, Y)
    return device


@pytest.mark.parametrize("shape", [(60, 3000), (3000, 200)])
def test_x_crosses_once_and_reads_do_not_grow_with_lams_or_folds(shape):
    X, Y = make_data(*shape)
    traffic(X, Y, lams=2, cv=3)  # The first use of a device also checks that it works.
    few, many = traffic(X, Y, lams=5, cv=3), traffic(X, Y, lams=200, cv=10)
    assert few.reads == many.reads < 30
    assert many.uploads <= (50 if shape[0] < shape[1] else 90)
    assert X.size <= many.values_sent < 1.3 * X.size
    results = 5 * X.shape[1] + 10 * 200 * 2  # coefficients, three column statistics, and losses
    results += 256 * (shape[0] + 3) * (shape[0] < shape[1])  # the columns searched for copies
    assert many.values_read - results < 10 * min(shape)  # the spectrum, and what ML alpha needs
    assert many.largest_stack == 10


def test_x_streams_from_the_host_when_the_device_is_too_small():
    X, Y = make_data(100, 6000)
    assert traffic(X, Y, max_memory=X.nbytes).values_sent > 3 * X.size
    with ShadowDevice():
        streamed = PcovRnnpCV(max_memory=X.nbytes, **ON_DEVICE).fit(X, Y)
    assert_close(streamed.cv_losses_, PcovRnnpCV().fit(X, Y).cv_losses_)


@pytest.mark.parametrize("model", [PcovRnnpCV(10, cv=5), CompactPCovR()], ids=repr)
@pytest.mark.parametrize(
    ("function", "options", "most"),
    [
        (evaluate, {"cv": 4}, (130, 110)),
        (permutation_test, {"cv": 4, "n_permutations": 9}, (200, 130)),
        (bootstrap, {"n_resamples": 4}, (170, 180)),
    ],
    ids=["evaluate", "permutation_test", "bootstrap"],
)
def test_x_crosses_once_for_a_whole_analysis(model, function, options, most):
    X, Y = make_data(60, 8000, 1)
    with ShadowDevice() as device:
        function(clone(model).set_params(**ON_DEVICE), X, Y, **options)
    assert X.size <= device.values_sent < 1.5 * X.size
    assert function is bootstrap or device.values_read < 0.4 * X.size  # no loadings come back
    assert device.uploads <= most[0]
    assert device.reads <= most[1]


def test_an_analysis_streams_if_x_would_crowd_the_device():
    X, Y = make_data(100, 6000, 1)
    with ShadowDevice() as device:
        found = evaluate(CompactPCovR(max_memory=X.nbytes, **ON_DEVICE), X, Y, cv=4)
    assert device.values_sent > 2 * X.size
    assert_close(found.predictions, evaluate(CompactPCovR(), X, Y, cv=4).predictions)


def test_the_iterative_route_keeps_x_there_and_reads_little_every_few_passes():
    X, Y = make_data(150, 4000, 1)
    model = CompactPCovR(solver="iterative", keep="coefficients")
    expected, counts = clone(model).fit(X, Y).coef_, []
    with ShadowDevice() as device, pytest.MonkeyPatch.context() as patch:

        def counted(sets):
            counts.append((device.reads, device.values_read, device.values_sent))

        before_each_pass(patch, counted)
        assert_close(model.set_params(**ON_DEVICE).fit(X, Y).coef_, expected, 1e-6)
    assert X.size <= device.values_sent < 1.1 * X.size
    reads, values_read, values_sent = np.diff(counts[1:], axis=0).T
    assert len(counts) == model.n_passes_ > 9
    assert np.count_nonzero(reads) <= len(counts) / 3
    assert np.median(reads[reads > 0]) == 1
    assert np.median(values_read[reads > 0]) <= 33 * 6 + 5  # residuals and losses, for each ridge
    assert values_read.sum() < 200 * len(counts)
    assert not values_sent[reads == 0].any()
