"""What the factorised route would cost a card, in launches and waits.

The limits are for connectomes of 600 x 4,950 with 7 outcomes. Smaller ones give nearly the same
counts, as long as `eigh` of their Gram matrices is a loop too, and so the tests use those.
"""

import pytest

from pcovr_gpu import CompactPCovR, PcovRnnpCV, bootstrap, permutation_test, split_half
from pcovr_gpu.backend import trials
from pcovr_gpu.simulate import connectome_study

pytest.importorskip("torch")
from tests.backend.shadow_device import ShadowDevice

ON_DEVICE = {"backend": "torch", "device": "meta"}
COMPACT = CompactPCovR(**ON_DEVICE)


@pytest.fixture(autouse=True)
def _loops_win_every_timing(monkeypatch, forget_trials):
    """The limits must hold on a card where a loop of `eigh` is the faster, which waits most."""
    monkeypatch.setattr(trials.Findings, "when_it_repays", lambda *arguments: None)


def counts_of(function, *arguments, n_samples=290, n_nodes=36, **options):
    study = connectome_study(n_samples=n_samples, n_nodes=n_nodes, n_targets=7, random_state=0)
    with ShadowDevice() as device:
        function(*arguments, study.X, study.Y, **options)
    return device.launches, device.waits


@pytest.mark.parametrize(
    ("model", "most"), [(PcovRnnpCV(**ON_DEVICE), (1262, 103)), (COMPACT, (460, 65))], ids=repr
)
def test_a_plain_fit(model, most):
    launches, waits = counts_of(model.fit)
    assert launches <= most[0]
    assert waits <= most[1]


def test_resamples():
    # A stack holds 50, so 200 cost less than four times as much: they fit all rows only once.
    launches, waits = counts_of(bootstrap, COMPACT, n_resamples=50)
    assert 4 * launches <= 10_000
    assert 4 * waits <= 600


def test_20_split_halves_cost_about_one_stack():
    launches, waits = counts_of(split_half, COMPACT, n_splits=20, n_nodes=26)
    assert launches <= 2_500
    assert waits <= 150


def test_100_permutations():
    # Each outer fold costs the same, so two stand for a fifth of the default ten.
    launches, waits = counts_of(permutation_test, COMPACT, n_permutations=100, cv=2, n_nodes=26)
    assert 5 * launches <= 20_000
    assert 5 * waits <= 800
