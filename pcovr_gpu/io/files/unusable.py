"""Recognise files that cannot be read here, such as brain images, and say what to do instead."""

import gzip
import zlib
from dataclasses import dataclass
from pathlib import Path

_HEADER_BYTES = 352  # This many bytes cover every signature, of which NIfTI-1's lies furthest in.
_WHAT_TO_GIVE = (
    "and give those time series (--timeseries), their matrices, or a table of regional values."
)
_PARCELLATE_VOLUME = (
    "Voxels are not read. First average them in the regions of an atlas, for example with "
    f"nilearn's NiftiLabelsMasker, {_WHAT_TO_GIVE}"
)
_CONVERT_VOLUME = (
    "Voxels are not read. First convert it to NIfTI and average it in the regions of an atlas, "
    f"for example with nilearn's NiftiLabelsMasker, {_WHAT_TO_GIVE}"
)
_PARCELLATE_SURFACE = (
    "Vertices are not read. First average them in the regions of an atlas, for example with "
    f"nilearn's SurfaceLabelsMasker or FreeSurfer's mris_anatomical_stats, {_WHAT_TO_GIVE}"
)


@dataclass(frozen=True)
class UnusableKind:
    """A kind of file that is not read, with the advice that leads to one that is."""

    description: str
    advice: str
    endings: tuple[str, ...] = ()  # How the name ends, in lower case and without any ".gz".
    signatures: tuple[tuple[int, bytes], ...] = ()  # Each is an offset, and the bytes found there.

    def message(self, path: Path) -> str:
        return f"{path} is {self.description}. {self.advice}"


DENSE_CIFTI = UnusableKind(
    "a dense CIFTI image, with a value for each vertex and voxel",
    "First average it in the regions of an atlas, for example with wb_command -cifti-parcellate, "
    "and give the time series (.ptseries.nii, with --timeseries) or the matrices (.pconn.nii).",
    tuple(
        f".{kind}.nii" for kind in ("dtseries", "dscalar", "dconn", "dlabel", "dpconn", "pdconn")
    ),
)
NIFTI = UnusableKind(
    "a NIfTI image",
    _PARCELLATE_VOLUME,
    signatures=((344, b"n+1\0"), (344, b"ni1\0")),
)
_PACKED_CIFTI = UnusableKind("a compressed CIFTI file", "Unpack it first, for example with gunzip.")
_PARCELLATED_CIFTI_ENDINGS = (".pconn.nii", ".ptseries.nii", ".pscalar.nii")

# Endings that people also give to text files, such as ".thickness", are not listed. An image with
# such an ending is recognised by its first bytes.
_KINDS = (
    DENSE_CIFTI,
    NIFTI,
    UnusableKind("an Analyze or NIfTI image", _PARCELLATE_VOLUME, (".img", ".hdr")),
    UnusableKind("a FreeSurfer image", _PARCELLATE_VOLUME, (".mgz", ".mgh")),
    UnusableKind("an AFNI image", _CONVERT_VOLUME, (".brik", ".head")),
    UnusableKind("a DICOM image", _CONVERT_VOLUME, (".dcm", ".ima"), ((128, b"DICM"),)),
    UnusableKind("a MINC image", _CONVERT_VOLUME, (".mnc",)),
    UnusableKind("an MRtrix image", _CONVERT_VOLUME, (".mif", ".mih")),
    UnusableKind("a NRRD image", _CONVERT_VOLUME, (".nrrd", ".nhdr")),
    UnusableKind("a GIFTI surface image", _PARCELLATE_SURFACE, (".gii",)),
    UnusableKind(
        "a FreeSurfer surface image",
        _PARCELLATE_SURFACE,
        (".annot",),
        ((0, b"\xff\xff\xff"), (0, b"\xff\xff\xfe")),
    ),
    UnusableKind(
        "a tractogram",
        "Streamlines are not read. First count them between the regions of an atlas, for example "
        "with MRtrix's tck2connectome, and give those matrices.",
        (".tck", ".trk", ".trx"),
    ),
    UnusableKind(
        "a recording of EEG or MEG",
        "First save each subject's connectivity matrix, or time series, as .npy or text.",
        (".edf", ".bdf", ".fif", ".vhdr"),
    ),
    UnusableKind(
        "a graph file",
        "First save its matrix as .npy or text, for example from networkx.to_numpy_array.",
        (".graphml", ".gml", ".gexf"),
    ),
    UnusableKind(
        "a file of pickled Python objects",
        "Those are never loaded, since they can run code. Save the numbers with numpy.save, or a "
        "table as CSV.",
        (".pkl", ".pickle", ".gpickle", ".joblib", ".pt", ".pth"),
    ),
    UnusableKind(
        "an archive",
        "Unpack it, and give the folder or the file that it holds.",
        (".zip", ".tar", ".tgz", ".7z", ".rar", ".bz2", ".xz"),
    ),
    UnusableKind(
        "a picture or a document",
        "Give the numbers that it shows, as a matrix or a table.",
        (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".svg", ".pdf", ".docx"),
    ),
)


def unusable_kind(path: Path) -> UnusableKind | None:
    """Tell from its name alone, which costs no access to the disk, whether a file is unusable."""
    name = path.name.lower()
    unpacked_name = name.removesuffix(".gz")
    for kind in _KINDS:
        if unpacked_name.endswith(kind.endings):
            return kind
    if name.endswith(".nii.gz"):
        return _PACKED_CIFTI if unpacked_name.endswith(_PARCELLATED_CIFTI_ENDINGS) else NIFTI
    return None


def unusable_kind_by_content(path: Path) -> UnusableKind | None:
    """Tell from its name, or else from its first bytes, whether a file is unusable."""
    if kind := unusable_kind(path):
        return kind
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            header = file.read(_HEADER_BYTES)
    except (OSError, EOFError, zlib.error):
        return None  # The file's reader has the better message for one that is absent or damaged.
    for kind in _KINDS:
        if any(header.startswith(signature, offset) for offset, signature in kind.signatures):
            return kind
    return None


def refuse_unusable(path: Path) -> None:
    """Raise an error that says what the file is, if it is of a kind that is never read."""
    if path.is_file() and (kind := unusable_kind_by_content(path)):
        raise ValueError(kind.message(path))
