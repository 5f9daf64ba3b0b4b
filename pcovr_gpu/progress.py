"""A progress bar on standard error, shown only on request."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    title: str, total: int | None, *, show: bool, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Show a progress bar, and yield a function that advances it by a number of steps.

    `total` is the number of steps, or None if that is unknown. `done` is the number of steps that
    were completed before the bar opened. If the bar is not shown, the function does nothing.
    """
    if not show:
        yield lambda steps: None
        return
    from rich import progress
    from rich.console import Console

    columns = [
        progress.TextColumn(title),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    ]
    if total:
        columns += [progress.TextColumn("left"), progress.TimeRemainingColumn()]
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total, completed=done)
        yield lambda steps: bar.advance(task, steps)
