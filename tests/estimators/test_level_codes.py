"""The codes 1 and 1.0 are one level, as numbers or as the text that a file holds."""

import numpy as np
import pandas as pd
import pytest

import pcovr_gpu as pc
from tests.support import assert_close, make_data

N = 36
X, Y = make_data(N, 4)
CODES = np.arange(N) % 3 + 1
Y = Y + 5 * CODES[:, None]
# Numeric indicators need no levels to be matched, and remove the same effects.
INDICATORS = np.equal.outer(CODES, [2, 3])
EXPECTED = pc.PcovRnnp().fit(X, Y, confounds=INDICATORS).predict(X, confounds=INDICATORS)
SPELLINGS = {
    "integers": pd.Series(CODES, dtype="category"),
    "floats": pd.Series(CODES.astype(float), dtype="category"),
    "text": pd.Series([f"{code}" for code in CODES]),
    "text with .0": pd.Series([f"{code}.0" for code in CODES]),
    "text with .00": pd.Series([f"{code}.00" for code in CODES]),
    "both": pd.Series([f"{code}" if row < 20 else f"{code}.0" for row, code in enumerate(CODES)]),
}


@pytest.mark.parametrize("in_fit", SPELLINGS)
def test_a_stored_model_knows_its_levels_in_every_spelling(in_fit, tmp_path):
    pc.save(pc.PcovRnnp().fit(X, Y, confounds=SPELLINGS[in_fit]), tmp_path / "model")
    model = pc.load(tmp_path / "model")
    for codes in (*SPELLINGS.values(), CODES, CODES.astype(float)):
        assert_close(model.predict(X, confounds=codes), EXPECTED)


def with_levels(levels):
    """A model of the three codes that has stored them as `levels`, as any release may have."""
    model = pc.PcovRnnp().fit(X, Y, confounds=SPELLINGS["text"])
    model.confound_levels_ = [levels]
    return model


@pytest.mark.parametrize(
    ("levels", "given"),
    [
        (["1.0", "2.0", "3.0"], ["1", "2", "3"]),
        (["1", "1.0", "2"], ["1", "1.0", "2.0"]),
        (["01", "02", "03"], [1.0, 2.0, 3.0]),
        (["0.50", "-1", "100000"], ["0.5", "-1.0", "1e+05"]),
    ],
)
def test_levels_are_found_as_a_model_has_stored_them(levels, given):
    codes = np.array(given)[CODES - 1]
    assert_close(with_levels(levels).predict(X, confounds=codes), EXPECTED)


@pytest.mark.parametrize(
    "levels",
    [["1.1", "1.10", "01"], ["1", "01", "v1.0"], ["9007199254740992", "9007199254740993", "1"]],
)
def test_codes_that_only_look_alike_stay_apart(levels):
    codes = np.array(levels)[CODES - 1]
    assert_close(pc.PcovRnnp().fit(X, Y, confounds=codes).predict(X, confounds=codes), EXPECTED)


@pytest.mark.parametrize("given", ["1.100", "1_1", "12.0"])
def test_a_code_that_is_no_one_level_draws_a_warning(given):
    with pytest.warns(pc.DataWarning, match="not fitted to these levels"):
        with_levels(["1.1", "1.10", "11"]).predict(X[:1], confounds=[given])


def test_a_group_in_two_spellings_stays_in_one_fold():
    found, expected = (
        pc.evaluate(pc.PcovRnnp(), X, Y, cv=3, groups=groups).fold_of
        for groups in (SPELLINGS["both"], CODES)
    )
    np.testing.assert_array_equal(found, expected)


def test_classes_are_known_in_another_spelling():
    model = pc.PCovRClassifier().fit(X, SPELLINGS["text"])
    accuracy = np.mean(model.predict(X) == SPELLINGS["text"])
    assert model.score(X, SPELLINGS["text with .0"]) == accuracy > 0
    assert pc.evaluate(model, X, CODES, cv=2, pos_label="2.0").pos_label == 2
