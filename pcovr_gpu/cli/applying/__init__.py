"""Apply a stored model to new subjects' files: what a fit records for that, and how it is used."""

from pcovr_gpu.cli.applying.new_subjects import read_new_subjects
from pcovr_gpu.cli.applying.remembered import reading_metadata
from pcovr_gpu.cli.applying.stored_model import StoredModel, columns_by_source
from pcovr_gpu.cli.applying.training_subjects import (
    SIGNATURES,
    read_result,
    refuse_training_subjects,
    signature_table,
)
