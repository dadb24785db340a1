"""What the commands show in the terminal."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from bayesreg.progress import ProgressCallback, showing_compilation


@contextmanager
def progress_bar() -> Iterator[ProgressCallback]:
    """A bar on a terminal; in a log, one line for each stage."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description:<34}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Starting", total=1.0)

        def show(stage: str, fraction: float) -> None:
            if not console.is_terminal and stage != bar.tasks[0].description:
                console.print(stage, markup=False, highlight=False)
            bar.update(task, description=stage, completed=fraction)

        with showing_compilation(show) as report:
            yield report


def show_outcome(folder: Path, warnings: Iterable[str] = (), lines: Iterable[str] = ()) -> None:
    """Print a command's headline figures, its warnings and where the result is."""
    out, err = (Console(stderr=stderr, markup=False, highlight=False, soft_wrap=True) for stderr in (False, True))
    for line in lines:
        out.print(line)
    for warning in warnings:
        err.print(f"Warning: {warning}", style="bold yellow")
    report = folder / "report.html"
    out.print(f"Wrote {folder}" + (f"; open {report}" if report.exists() else ""))
