"""What the commands show: help, messages, and errors without a traceback."""

from pcovr_gpu.cli.terminal.help import SectionedCommand
from pcovr_gpu.cli.terminal.shell import as_command, collected_warnings, tell
