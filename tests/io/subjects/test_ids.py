import pytest

from pcovr_gpu.io.subjects.ids import match_labels


@pytest.mark.parametrize(
    ("ours", "theirs", "pairs"),
    [
        (["sub-01", "sub-10"], ["10", "1.0"], {0: 1, 1: 0}),
        (["Pitt_0050003_rois", "UM_1_0050297_rois"], ["50297", "50003"], {0: 1, 1: 0}),
        (["Pitt_0050003_rois", "Pitt_0050004_rois"], ["PITT_0050004", "none", "none"], {1: 0}),
        (["50003", "50297"], ["UM_1_0050297", "Pitt_0050003"], {0: 1, 1: 0}),
        (["ab/conn", "cd/conn"], ["CD", "AB"], {0: 1, 1: 0}),
        (["s5_run1", "s6_run1"], ["1", "6"], {1: 1}),
        (["patient_01", "patient_02"], ["control_01", "control_02"], {}),
        (["sub-1", "sub-2"], ["11", "12", None], {}),
    ],
)
def test_spellings_of_an_id(ours, theirs, pairs):
    assert match_labels(ours, theirs).pairs == pairs


def test_an_id_that_could_be_two_is_an_error():
    with pytest.raises(ValueError, match="ambiguous"):
        match_labels(["1_scan_2", "2_scan_3", "3_scan_1"], ["1", "2", "3"])
