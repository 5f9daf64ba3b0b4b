"""Read the files of SPSS, Stata, SAS, R and Parquet.

Where SPSS, Stata or SAS give a value a label, such as "male" for 1, the value is read and the label
is ignored.
"""

import bz2
import gzip
import lzma
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.io.files import (
    MOST_TABLE_CELLS,
    optional_module,
    reading,
    require_memory,
    require_room,
)
from pcovr_gpu.io.options import ReadOptions

# For each suffix, the function of pyreadstat that reads it, and what messages call the file.
_READSTAT_FORMATS = {
    ".sav": ("read_sav", "an SPSS file"),
    ".zsav": ("read_sav", "an SPSS file"),
    ".dta": ("read_dta", "a Stata file"),
    ".sas7bdat": ("read_sas7bdat", "a SAS file"),
    ".xpt": ("read_xport", "a SAS transport file"),
}
_R_SUFFIXES = (".rds", ".rdata", ".rda")
# R's package haven gives one of these classes to a column from SPSS that declares missing values.
# Its versions before 2 use the second name.
_R_CLASSES_WITH_MISSING_VALUES = ("haven_labelled_spss", "labelled_spss")
# The first two bytes of an R file show how it is compressed.
_OPENERS_BY_SIGNATURE: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\xfd7": lzma.open,
}
_MAX_UNPACKED_R_BYTES = 2 * 10**9
PACKAGE_SUFFIXES = (*_READSTAT_FORMATS, *_R_SUFFIXES, ".parquet", ".pq")


def read_frame(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a statistical package's file into a data frame.

    An index becomes a column, unless it only counts the rows.
    """
    suffix = path.suffix.lower()
    if suffix in _READSTAT_FORMATS:
        return _read_with_readstat(path, *_READSTAT_FORMATS[suffix], options.encoding)
    frame = _read_r(path, options) if suffix in _R_SUFFIXES else _read_parquet(path)
    index = frame.index
    is_count = index.names == [None] and index.dtype.kind in "iu" and np.all(np.diff(index) == 1)
    return frame if is_count and index[0] in (0, 1) else frame.reset_index(allow_duplicates=True)


def _read_with_readstat(path: Path, function: str, kind: str, encoding: str | None) -> pd.DataFrame:
    """Read an SPSS, Stata or SAS file. Its declared and tagged missing values become NaN."""
    read = partial(getattr(optional_module("pyreadstat", path), function), encoding=encoding)
    with reading(path, kind):
        metadata = read(str(path), metadataonly=True)[1]
        n_rows = metadata.number_rows or path.stat().st_size // (
            8 * max(1, metadata.number_columns)
        )
        require_room(path, (n_rows, metadata.number_columns), 24, MOST_TABLE_CELLS)
        return read(str(path))[0]


def _read_parquet(path: Path) -> pd.DataFrame:
    parquet = optional_module("pyarrow.parquet", path)
    with reading(path, "a Parquet file"):
        metadata = parquet.read_metadata(path)
        require_room(path, (metadata.num_rows, metadata.num_columns), 32)
        return pd.read_parquet(path)


def _read_r(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read the data frame of an R file: the only one, or the one that the user named."""
    rdata = optional_module("rdata", path)
    with reading(path, "an R data file"), warnings.catch_warnings():
        # rdata warns about classes that it does not know, such as a tibble, but still reads them.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        _require_small_when_unpacked(path)
        parsed = rdata.parser.parse_file(
            path, extension=path.suffix.lower().replace("rdata", "rda")
        )
        classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
        classes |= dict.fromkeys(_R_CLASSES_WITH_MISSING_VALUES, _without_declared_missing)
        contents = rdata.conversion.convert(
            parsed, classes, default_encoding=options.encoding or "utf-8"
        )
    objects = contents if path.suffix.lower() != ".rds" else {path.stem: contents}
    frames = {str(name): v for name, v in objects.items() if isinstance(v, pd.DataFrame)}
    if options.variable in frames or len(frames) == 1:
        return frames.get(options.variable or "", next(iter(frames.values())))
    if not frames:
        raise ValueError(f"{path} holds no data frame. Save one, as made by as.data.frame().")
    raise ValueError(f"{path} holds the data frames {sorted(frames)}. Name one (--variable).")


def _without_declared_missing(column: Any, attributes: Mapping[str, Any]) -> Any:
    """An R column that came from SPSS, with gaps for the values and the range that it declares."""
    values = np.ma.getdata(column)
    is_missing = np.ma.getmaskarray(column) | np.isin(values, attributes.get("na_values", ()))
    if values.dtype.kind not in "biuf":
        return np.where(is_missing, "", values)
    if (limits := attributes.get("na_range")) is not None:
        is_missing |= (limits[0] <= values) & (values <= limits[1])
    return np.where(is_missing, np.nan, values)


def _require_small_when_unpacked(path: Path) -> None:
    """Refuse an R file that unpacks to more than the limit, or than memory allows."""
    with path.open("rb") as file:
        unpack = _OPENERS_BY_SIGNATURE.get(file.read(2), open)
    size = 0
    with unpack(path, "rb") as file:
        while size <= _MAX_UNPACKED_R_BYTES and (chunk := file.read(2**24)):
            size += len(chunk)
    if size > _MAX_UNPACKED_R_BYTES:
        raise ValueError(f"{path} unpacks to more than the limit of 2 GB. Save it as Parquet.")
    require_memory(path, 10 * size)
