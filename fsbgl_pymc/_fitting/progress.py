"""Progress bars for the stages of a fit, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

Report = Callable[..., None]
"""Called with nothing for one more evaluation, or with the work done and the total."""


def heading(title: str, shown: bool) -> None:
    """Say what the stages that follow belong to."""
    if shown:
        Console(stderr=True).print(f"{title}, alone:", markup=False, highlight=False)


@contextmanager
def stage(title: str, shown: bool) -> Iterator[Report]:
    if not shown:
        yield lambda *_: None
        return
    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):  # a log sees a bar only once it is full
        console.print(f"{title} ...")
    columns = (TextColumn("{task.description:<34}"), BarColumn(24), TimeElapsedColumn())
    with Progress(*columns, console=console, refresh_per_second=4) as progress:
        task = progress.add_task(title, total=None)

        def report(done: int | None = None, total: int | None = None) -> None:
            if done is not None:
                progress.update(task, completed=done, total=total)

        yield report
        progress.update(task, completed=1, total=1)
