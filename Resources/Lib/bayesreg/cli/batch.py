"""`bayesreg batch`: register every pair in a table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Generator
from contextlib import closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import bayesreg
from bayesreg.cli.methods import settings_among
from bayesreg.cli.options import TransformFormat
from bayesreg.cli.terminal import progress_bar, show_outcome
from bayesreg.errors import BayesRegError, SettingsError, require_choice
from bayesreg.process import tune_process

if TYPE_CHECKING:
    from bayesreg.cohort.pairs import Case
    from bayesreg.cohort.runner import Batch

_REGISTER, _RIGID = "As in bayesreg register", "As in bayesreg rigid"
# Every other option is a setting of the method.
_OWN = ("pairs", "output", "method", "report", "overwrite", "transform_format", "jobs")


def batch(
    pairs: Annotated[Path, typer.Argument(metavar="PAIRS.csv", help="A table with the columns fixed and moving.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to create or continue.")],
    method: Annotated[str, typer.Option(metavar="register|rigid", help="The command to run on a pair.")] = "register",
    report: Annotated[bool, typer.Option(help="Write report.html for the batch and for each case.")] = True,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Register finished cases again.")] = False,
    seed: Annotated[int | None, typer.Option(help="The same for every case.")] = None,
    preset: Annotated[str | None, typer.Option(metavar="NAME", rich_help_panel=_REGISTER)] = None,
    checkpoint: Annotated[str | None, typer.Option(metavar="NAME|PATH|none", rich_help_panel=_REGISTER)] = None,
    refine: Annotated[bool | None, typer.Option(rich_help_panel=_REGISTER)] = None,
    candidates: Annotated[int | None, typer.Option(rich_help_panel=_REGISTER)] = None,
    samples: Annotated[int | None, typer.Option(rich_help_panel=_REGISTER)] = None,
    weighting: Annotated[str | None, typer.Option(metavar="local|global", rich_help_panel=_REGISTER)] = None,
    device: Annotated[str | None, typer.Option(metavar="auto|cpu|cuda", rich_help_panel=_REGISTER)] = None,
    similarity: Annotated[str | None, typer.Option(metavar="NAME", help="As in the chosen command.")] = None,
    interpolator: Annotated[str | None, typer.Option(metavar="NAME", rich_help_panel=_RIGID)] = None,
    search: Annotated[bool | None, typer.Option(rich_help_panel=_RIGID)] = None,
    transform_format: TransformFormat = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Pairs at once. By default small ones fill the cores.")
    ] = None,
) -> None:
    """Register every pair in a table, and rank the cases that need a human look.

    Optional columns: id, moving_labels, fixed_labels, label_names, fixed_mask,
    moving_mask, initial_transform, points, fixed_points, fixed_landmarks and
    moving_landmarks. Paths are relative to the table.
    Run it again to continue. Under torchrun the ranks share the rows.
    """
    options = {name: value for name, value in locals().items() if name not in _OWN and value is not None}
    from bayesreg.cohort.methods import METHODS
    from bayesreg.cohort.pairs import read_cases
    from bayesreg.cohort.ranking import STATUSES
    from bayesreg.cohort.records import BatchFolder
    from bayesreg.cohort.runner import Batch, rank_and_count

    require_choice("--method", method, tuple(METHODS))
    rank, count = rank_and_count()
    cases, warnings = read_cases(pairs, METHODS[method].optional_columns)
    kind = getattr(bayesreg, METHODS[method].settings)
    for name in sorted(options.keys() - settings_among(options, kind)):
        raise SettingsError(f"--{name} is not an option of --method {method}. Leave it out.")
    settings = kind(**options)
    folder = BatchFolder(output.expanduser())
    folder.claim(pairs)
    for warning in warnings if rank == 0 else ():
        typer.echo(f"Warning: {warning}", err=True)

    job = Batch(cases, folder, method, settings, overwrite, report, warnings, transform_format)
    try:
        _run_share(job, rank, count, jobs)
    except (KeyboardInterrupt, BayesRegError):
        job.update_overview()
        raise
    statuses = Counter(entry["status"] for entry in job.write_overview())
    tally = ", ".join(f"{statuses[status]} {status}" for status in STATUSES if statuses[status])
    show_outcome(folder.path, lines=[f"Cases: {tally}. They are ranked in {folder.path / 'cases.csv'}"])
    # torchrun stops every rank as soon as one exits with an error.
    if statuses["failed"] and count == 1:
        raise typer.Exit(1)


def _run_share(job: Batch, rank: int, count: int, jobs: int | None) -> None:
    share, who = job.share(rank, count), f"rank {rank}: " if count > 1 else ""
    # Ranks already share the cores.
    with closing(_outcomes(job, share, jobs or (1 if count > 1 else None), bars=count == 1)) as outcomes:
        for number, (case, outcome, cause) in enumerate(outcomes, 1):
            typer.echo(f"[{who}{number}/{len(share)}] {case.name}: {outcome}{cause and '. '}{cause}")
            if outcome != "skipped":
                job.update_overview()


def _outcomes(
    job: Batch, cases: list[Case], jobs: int | None, *, bars: bool
) -> Generator[tuple[Case, str, str], None, None]:
    from bayesreg.cohort.processes import run_side_by_side, side_by_side

    pooled, processes = side_by_side(job, cases, jobs)
    yield from run_side_by_side(job, pooled, processes, tune_process)
    done = set(map(id, pooled))
    for case in (case for case in cases if id(case) not in done):
        with progress_bar() if bars else nullcontext() as progress:
            outcome = job.run(case, progress)
        yield case, *outcome
