"""Read tables and connectomes as researchers keep them, and store fitted models."""

from pcovr_gpu.io.cohorts import Roles, TableOfNewSubjects, join_table, read_cohort, read_confounds
from pcovr_gpu.io.connectomes import Connectomes, read_connectomes
from pcovr_gpu.io.dataset import Dataset
from pcovr_gpu.io.edges import EdgeLayout, values_of_edges
from pcovr_gpu.io.files import find_missing
from pcovr_gpu.io.loading import load_dataset
from pcovr_gpu.io.models import load, load_metadata, save
from pcovr_gpu.io.new_subjects import NewSubjects, load_predictors
from pcovr_gpu.io.options import Preferred, ReadOptions
from pcovr_gpu.io.pack import DECISIVE, Pack
from pcovr_gpu.io.packing import write_pack
from pcovr_gpu.io.reasons import exclusion_clause
from pcovr_gpu.io.sources import NamedSource, SourceRecord, prefix_of
from pcovr_gpu.io.tables import read_table
from pcovr_gpu.io.writing import write_csv

__all__ = [
    "Connectomes",
    "Dataset",
    "EdgeLayout",
    "NamedSource",
    "ReadOptions",
    "load",
    "load_dataset",
    "load_metadata",
    "read_connectomes",
    "read_table",
    "save",
]
