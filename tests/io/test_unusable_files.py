"""Images and other files that are never read get a message that says what they are."""

import gzip
import re

import nibabel
import numpy as np
import pytest
from nibabel import cifti2

from pcovr_gpu.io import load_dataset, read_connectomes

VOXELS = np.random.default_rng(0).normal(size=(3, 3, 3, 6)).astype(np.float32)
VERTICES = cifti2.BrainModelAxis.from_mask(np.ones(6), "cortex_left")
PARCELS = cifti2.ParcelsAxis.from_brain_models(
    [(n, VERTICES[k : k + 1]) for k, n in enumerate("abcdef")]
)
MATRIX = np.corrcoef(VOXELS.reshape(6, -1))


def image(kind):
    return lambda path: nibabel.save(kind(VOXELS, np.eye(4)), path)


def cifti(*axes):
    def save(path):
        content = cifti2.Cifti2Image(MATRIX[: len(axes[0])], axes).to_bytes()
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)

    return save


def gifti(path):
    nibabel.save(nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(VOXELS.ravel())]), path)


def raw(content):
    return lambda path: path.write_bytes(content)


REFUSALS = (ValueError, FileNotFoundError)  # The second is for a folder with nothing to read.
KINDS = {
    ".nii.gz": (image(nibabel.Nifti1Image), "a NIfTI image.*atlas"),
    ".nii": (image(nibabel.Nifti1Image), "a NIfTI image.*atlas"),
    "_2.nii": (image(nibabel.Nifti2Image), "a NIfTI image.*atlas"),
    ".img": (image(nibabel.AnalyzeImage), "an Analyze or NIfTI image.*atlas"),
    ".mgz": (image(nibabel.MGHImage), "a FreeSurfer image.*atlas"),
    ".func.gii": (gifti, "a GIFTI surface image.*atlas"),
    ".dtseries.nii": (cifti(cifti2.SeriesAxis(0, 1, 6), VERTICES), "dense CIFTI.*parcellate"),
    "_dense.nii": (cifti(VERTICES, PARCELS), "dense CIFTI.*parcellate"),
    ".pconn.nii.gz": (cifti(PARCELS, PARCELS), "compressed CIFTI.*Unpack"),
    ".pscalar.nii": (cifti(cifti2.ScalarAxis(["mean"]), PARCELS), "one value for each region"),
    ".thickness": (
        lambda path: nibabel.freesurfer.write_morph_data(path, VOXELS.ravel()),
        "a FreeSurfer surface image",
    ),
    "": (raw(bytes(128) + b"DICM"), "a DICOM image"),
    "+tlrc.BRIK.gz": (raw(gzip.compress(bytes(64))), "an AFNI image"),
    ".tck": (raw(b"mrtrix tracks\n"), "a tractogram.*matrices"),
    ".graphml": (raw(b"<graphml/>"), "a graph file"),
    ".pkl": (raw(b"\x80\x04N."), "pickled.*numpy.save"),
    ".tar.gz": (raw(gzip.compress(bytes(64))), "an archive. Unpack"),
}


@pytest.fixture
def study(tmp_path):
    """A folder for the subjects' files, with a table of five subjects beside it."""
    (tmp_path / "y.csv").write_text("id,age\n" + "".join(f"sub-{i},2{i}\n" for i in range(5)))
    (tmp_path / "x").mkdir()
    return tmp_path / "x"


def load(source, study, **options):
    return load_dataset(source, study.parent / "y.csv", targets=["age"], **options)


@pytest.mark.parametrize("ending", KINDS)
def test_every_way_of_giving_them_names_the_kind(study, ending):
    save, message = KINDS[ending]
    files = [study / f"sub-{i}{ending}" for i in range(5)]
    for path in files:
        save(path)
    for source in (files[0], files, study, str(study / f"*{ending}")):
        for timeseries in (False, True):
            with pytest.raises(REFUSALS, match=message):
                load(source, study, timeseries=timeseries)
        with pytest.raises(REFUSALS, match=message):
            read_connectomes(source)


@pytest.mark.parametrize("ending", [".nii.gz", ".nii", ".mgz"])
def test_the_kind_is_named_before_ids_or_side_files_can_mislead(study, ending):
    for i in range(12):
        KINDS[ending][0](study / f"scan_{'abcdefghijkl'[i]}{ending}")
        (study / f"scan_{i}.json").write_text("{}")
    (study / "notes.txt").write_text("Scanned in May\n")
    for source in (study, str(study / "*")):
        with pytest.raises(REFUSALS, match=KINDS[ending][1]):
            load(source, study)


def test_an_image_in_the_place_of_a_table(study):
    np.save(study / "all.npy", [MATRIX] * 5)
    image(nibabel.Nifti1Image)(path := study / "a.nii.gz")
    with pytest.raises(ValueError, match="a NIfTI image"):
        load_dataset(study / "all.npy", path)
    with pytest.raises(ValueError, match="a NIfTI image"):
        load(study / "all.npy", study, x_ids=path)
    with pytest.raises(ValueError, match="an atlas's image"):
        read_connectomes(study / "all.npy", node_labels=path)


@pytest.mark.parametrize(
    ("ending", "save"),
    [(".tsv", lambda path: np.savetxt(path, MATRIX)), (".pconn.nii", cifti(PARCELS, PARCELS))],
)
def test_the_advised_pattern_picks_the_matrices_among_images(study, ending, save):
    for i in range(5):
        save(study / f"sub-{i}{ending}")
        for run in (1, 2):
            KINDS[".dtseries.nii"][0](study / f"sub-{i}_run-{run}.dtseries.nii")
    with pytest.raises(ValueError, match="dense CIFTI") as caught:
        load(study, study)
    pattern = re.findall(r"such as '(.*)'", str(caught.value))[0]
    assert np.allclose(load(pattern, study).X, MATRIX[np.triu_indices(6, 1)])


def test_a_stray_image_does_not_stop_the_matrices(study):
    for i in range(5):
        np.savetxt(study / f"sub-{i}.txt.gz", MATRIX)
    image(nibabel.Nifti1Image)(study / "atlas.nii.gz")
    assert load(study, study).X.shape == (5, 15)
