"""The cost of drawing and scoring one candidate.

usage: candidates.py FIXED MOVING [speed|scaling]...

The pair is fitted once and put on a 160 x 192 x 144 grid. The speed figures use a proposal of the paper's size: 1.7
million dimensions, a different stencil at every node, and 25 columns.
"""

import resource
import sys
import time
from collections.abc import Callable

import numpy as np
import torch

import bayesreg
from bayesreg.align.affine import align_scans
from bayesreg.align.deformable import Stage, optimise_deformation
from bayesreg.align.pair import Pair
from bayesreg.kernels.runtime import map_in_threads, twins_only
from bayesreg.kernels.spline import halved
from bayesreg.prepare.scan import Scan
from bayesreg.prepare.working_grid import foreground_box
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.curvature import RANK, fit_candidates
from bayesreg.sir.proposal import Proposal, SparseCholesky
from bayesreg.sir.screening import screened_log_weights
from bayesreg.sir.target import Target

SHAPE = np.array([160, 192, 144])
ROUNDS = 3  # Every path is given its fastest, since other work on a machine only ever adds time.


def fitted(fixed: Scan, moving: Scan) -> tuple[Pair, Candidates]:
    box = foreground_box(fixed)
    pair = Pair(fixed.on(box.subgrid((np.array(box.shape) - SHAPE) // 2, SHAPE)), moving, align_scans(fixed, moving))
    mean = optimise_deformation(pair, "ncc", (Stage(4, 8, 40), Stage(2, 4, 30), Stage(1, 2, 8)))
    return pair, fit_candidates(pair, mean, "LC", 0)


def paper_sized(mean: torch.Tensor) -> Candidates:
    nodes = mean.shape[1:]
    factor = SparseCholesky(
        torch.full_like(mean, 0.2), -0.06 * torch.rand(3, 13, *nodes), 0.05 * torch.randn_like(mean)
    )
    return Candidates(Proposal(mean, factor, 0.05 * torch.randn(RANK, 3, *halved(nodes))), 0)


def milliseconds(candidates: Candidates, target: Target, count: int) -> tuple[float, torch.Tensor]:
    """A candidate's time, without the one-off work that follows the last one."""
    marks: list[float] = []

    def timed(field: torch.Tensor) -> float:
        value = target(field)
        marks.append(time.perf_counter())
        return value

    start = time.perf_counter()
    weights = candidates.log_weights(timed, count)
    return 1000 * (max(marks) - start) / count, weights


def bandwidth() -> float:
    """Bytes a second that all threads read and write together."""
    arrays = [np.ones(50_000_000, np.float32) for _ in range(torch.get_num_threads())]
    start = time.perf_counter()
    for _ in range(5):
        map_in_threads(lambda array: np.negative(array, out=array), arrays)
    return 10 * sum(array.nbytes for array in arrays) / (time.perf_counter() - start)


def speed(fixed: Scan, moving: Scan) -> None:
    pair, default = fitted(fixed, moving)
    paper = paper_sized(default.mean)
    for name, candidates in (("paper", paper), ("fitted", default)):
        target = Target(pair, "ncc", default.mean)
        milliseconds(candidates, target, 2)
        two = twin = one = np.inf
        for _ in range(ROUNDS):
            taken, weights = milliseconds(candidates, target, 96)
            two = min(two, taken)
            with twins_only():
                twin = min(twin, milliseconds(candidates, target, 8)[0])
            torch.set_num_threads(1)
            taken, same = milliseconds(candidates, target, 96)
            one = min(one, taken)
            torch.set_num_threads(2)
        print(
            f"{name}: {two:.1f} ms; twin {twin:.0f} ms, {twin / two:.0f} times; "
            f"one thread {one:.1f} ms, {one / two:.2f} times; "
            f"identical: {torch.equal(weights, same)}",
            flush=True,
        )
    # 48 maps of mean and factor, R, and four images' foregrounds, all in single precision.
    nodes = default.mean.shape[1:]
    least = 4 * (48 * nodes.numel() + RANK * 3 * np.prod(halved(nodes)) + 4 * int(pair.fixed.foreground.sum()))
    rate = bandwidth()
    print(
        f"reading the proposal and the images once: "
        f"{least / 1e6:.0f} MB at {rate / 1e9:.0f} GB/s, {1000 * least / rate:.1f} ms"
    )


def scaling(fixed: Scan, moving: Scan) -> None:
    pair, candidates = fitted(fixed, moving)
    for count in (120, 1200, 12_000):
        start = time.perf_counter()
        screened_log_weights(pair, "ncc", candidates, count)
        each, peak = 1000 * (time.perf_counter() - start) / count, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"{count} screened candidates: {each:.2f} ms each, peak {peak * 1024 / 1e9:.2f} GB", flush=True)


if __name__ == "__main__":
    parts: dict[str, Callable[[Scan, Scan], None]] = {"speed": speed, "scaling": scaling}
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    torch.set_num_threads(2)
    scans = [Scan.of(bayesreg.read_image(path)) for path in sys.argv[1:3]]
    for part in sys.argv[3:] or parts:
        parts[part](*scans)
