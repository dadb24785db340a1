"""The result folder of a group."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayesreg import io
from bayesreg.progress import Progress, ProgressCallback, Tick

if TYPE_CHECKING:
    from bayesreg.groupwise.result import GroupRegistration

_WAITING_FILES = 8
_STRUCTURE_COLUMNS = ("label", "name", "volume_ml", "dice", "surface_distance_mm")


def write_result(
    result: GroupRegistration,
    path: Path,
    inputs: Sequence[Path],
    *,
    overwrite: bool,
    report: bool,
    progress: ProgressCallback | None,
) -> None:
    clock = Progress(progress)
    with (
        io.result_folder(path, overwrite=overwrite, inputs=inputs) as folder,
        ThreadPoolExecutor(1) as writer,  # One thread, because HDF5 is not thread-safe.
        ThreadPoolExecutor(1) as reporter,
    ):
        with clock.stage("Writing the results", 1.0) as tick:
            summary = result.summary()
            reporting = [reporter.submit(_write_report, result, folder)] if report else []
            waiting: deque[Future[None]] = deque()
            for write in _writes(result, folder, tick):  # One file is compressed while the next is computed.
                waiting.append(writer.submit(write))
                if len(waiting) > _WAITING_FILES:
                    waiting.popleft().result()
            for job in (*waiting, *reporting):
                job.result()
        io.write_summary({**summary, "seconds": {**summary["seconds"], **clock.seconds}}, folder / "summary.json")


def _write_report(result: GroupRegistration, folder: Path) -> None:
    from bayesreg.report.group import write_report

    write_report(result, folder / "report.html")


def _writes(result: GroupRegistration, folder: Path, tick: Tick) -> Iterator[Callable[[], None]]:
    (folder / "structural_maps").mkdir()
    yield partial(io.write_image, result.anatomy(), folder / "common_anatomy.nii.gz")
    for number, volume in enumerate(result.structural_maps(), 1):
        rounded = replace(volume, data=np.round(volume.data * 256) / 256)  # It then compresses many times faster.
        yield partial(io.write_image, rounded, folder / "structural_maps" / f"class_{number:02}.nii.gz")
    for number in range(len(result)):
        tick(0.6 * number / len(result))
        own = folder / f"{number:02}"
        own.mkdir()
        yield partial(io.write_transform, result.transform(number), own / "transform.h5")
        yield partial(io.write_transform, result.inverse(number), own / "inverse.h5")
        yield partial(io.write_image, result.warped(number), own / "warped.nii.gz")
        yield partial(io.write_image, result.anatomy(number), own / "anatomy.nii.gz")
        yield partial(io.write_image, result.velocity_std(number), own / "velocity_std.nii.gz")
        for level, transform in enumerate(result.level_transforms(number), 1):
            yield partial(io.write_transform, transform, own / f"level_{level}.h5")
    tick(0.6)
    for modality, template in result.templates.items():
        yield partial(io.write_image, template, folder / f"template_{modality}.nii.gz")
    tick(0.8)
    if result.labels is not None:
        yield partial(io.write_image, result.labels.labels, folder / "labels.nii.gz")
        yield partial(io.write_image, result.labels.entropy, folder / "label_entropy.nii.gz")
        yield partial(io.write_table, result.labels.structures, folder / "structures.csv", columns=_STRUCTURE_COLUMNS)
