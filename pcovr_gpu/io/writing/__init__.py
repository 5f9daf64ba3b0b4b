"""Write results and packed predictors so that no file is lost, whatever happens to the run."""

from pcovr_gpu.io.writing.csv_files import write_csv
from pcovr_gpu.io.writing.destination import Destination, open_destination
from pcovr_gpu.io.writing.locks import locked_folder
from pcovr_gpu.io.writing.ownership import Outputs
from pcovr_gpu.io.writing.workers import worker_processes
