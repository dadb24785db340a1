"""Where `bayesreg register` spends its time. Nothing else should be running.

    speed.py sets    CASES.csv OUT   a table of what `anatomy.py run --runs default greedy` left in OUT
    speed.py limits  CASES.csv OUT   the first case: each stage beside the time that its arrays take to pass the memory
    speed.py threads CASES.csv OUT   the first case on one thread and on two
    speed.py voxels  CASES.csv OUT   the first case, resampled to a tenth and to ten times its voxels

The last three time a process that has loaded everything, and the first case needs labels.
"""

import argparse
import json
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

from bayesreg.process import tune_process

tune_process()  # As the command does, before numpy and torch load.

import numpy as np  # noqa: E402
import torch  # noqa: E402
from anatomy import Case, read_cases  # noqa: E402
from candidates import bandwidth  # noqa: E402
from group_runs import print_header, print_row  # noqa: E402

import bayesreg  # noqa: E402
from bayesreg.kernels import runtime  # noqa: E402

STAGES = "Pose", "Fit", "Weighing", "Combining", "Maps", "Writing"
ROUNDS = 3  # Of each run, in turn, so that a slow spell of the machine meets them alike.


def by_set(cases: list[Case], out: Path) -> None:
    """Only cases that both have run count. Start-up is what the stages leave: imports, reading and exit."""
    rows = defaultdict(list)
    for case in cases:
        costs = [out / run / case.set / f"{case.name}.cost.json" for run in ("default", "greedy")]
        if all(path.exists() for path in costs):
            ours, greedy = (json.loads(path.read_text()) for path in costs)
            stages = json.loads((out / "default" / case.set / case.name / "summary.json").read_text())["seconds"]
            whole = ours["seconds"]
            rows[case.set].append([whole - sum(stages.values()), *stages.values(), whole, greedy["seconds"]])
    print_header("Set (cases)", "Start-up", *STAGES, "Whole", "greedy", "Ratio", "Without start-up")
    for name, found in rows.items():
        means = np.mean(found, 0)
        ratios = means[-2] / means[-1], (means[-2] - means[0]) / means[-1]
        print_row(f"{name} ({len(found)})", *(f"{each:.1f}" for each in means), *(f"{each:.2f}" for each in ratios))


def inputs_of(case: Case, voxels: float = 1.0) -> dict[str, Any]:
    scans = {"fixed": bayesreg.read_image(case.fixed), "moving": bayesreg.read_image(case.moving)}
    labels = bayesreg.read_labels(case.fixed_truth), bayesreg.read_labels(case.moving_truth)
    return {
        role: bayesreg.resample(volume, volume.grid.with_spacing(volume.grid.spacing / voxels ** (1 / 3)))
        for role, volume in {**scans, "fixed_labels": labels[0], "moving_labels": labels[1]}.items()
    }


def stage_seconds(inputs: dict[str, Any], folder: Path) -> list[float]:
    result = bayesreg.register(**inputs)
    started = time.perf_counter()
    result.save(folder, overwrite=True)
    return [*result.seconds.values(), time.perf_counter() - started]


def _arrays(arguments: tuple) -> Iterator[np.ndarray]:
    for each in arguments:
        if isinstance(each, tuple):
            yield from _arrays(each)
        elif isinstance(each, np.ndarray):
            yield each


def limits(case: Case, out: Path) -> None:
    """Each call of a threaded loop counts each of its arrays once, whole. What torch and numpy do is not counted."""
    inputs, traffic, lock, stage = inputs_of(case), Counter[str](), threading.Lock(), [""]
    run = runtime.run_in_threads

    def counting(loop: Callable[..., Any], count: int, *arguments: Any, **options: Any) -> Any:
        with lock:
            traffic[stage[-1]] += sum({each.ctypes.data: each.nbytes for each in _arrays(arguments)}.values())
        return run(loop, count, *arguments, **options)

    seconds = np.min([stage_seconds(inputs, out) for _ in range(ROUNDS)], 0)
    with ExitStack() as patches:
        for name, module in list(sys.modules.items()):
            if name.startswith("bayesreg.") and vars(module).get("run_in_threads") is run:
                patches.enter_context(mock.patch.object(module, "run_in_threads", counting))
        result = bayesreg.register(**inputs, progress=lambda name, _: stage.append(name))
    rate = bandwidth()
    print_header("Stage", "Seconds", "GB", f"Seconds at {rate / 1e9:.0f} GB/s")
    for title, name, taken in zip(STAGES, result.seconds, seconds, strict=False):
        print_row(title, f"{taken:.2f}", f"{traffic[name] / 1e9:.1f}", f"{traffic[name] / rate:.2f}")


def threads(case: Case, out: Path) -> None:
    inputs, seconds = inputs_of(case), defaultdict(list)
    for count in (1, 2) * ROUNDS:
        torch.set_num_threads(count)
        seconds[count].append(stage_seconds(inputs, out / str(count)))
    one, two = (np.min(seconds[count], 0) for count in (1, 2))
    print_header(*STAGES, "Whole")
    print_row(*(f"{ratio:.2f}" for ratio in (*(one / two), one.sum() / two.sum())))
    images = sorted((out / "1").glob("*.nii.gz"))
    same = sum(path.read_bytes() == (out / "2" / path.name).read_bytes() for path in images)
    print(f"{same} of {len(images)} images are the same byte for byte.")


def voxels(case: Case, out: Path) -> None:
    stage_seconds(inputs_of(case, 0.1), out)
    print_header("Million voxels", "Seconds")
    for factor in (0.1, 1, 10):
        inputs = inputs_of(case, factor)
        print_row(f"{inputs['fixed'].grid.size / 1e6:.1f}", f"{sum(stage_seconds(inputs, out)):.1f}")


if __name__ == "__main__":
    modes = {"limits": limits, "threads": threads, "voxels": voxels}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mode", choices=("sets", *modes))
    parser.add_argument("table", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--sets", nargs="+")
    options = parser.parse_args()
    listed = read_cases(options.table, options.sets)
    if options.mode == "sets":
        by_set(listed, options.out)
    else:
        modes[options.mode](listed[0], options.out / options.mode)
