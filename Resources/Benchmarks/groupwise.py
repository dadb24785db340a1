"""`bayesreg group` beside greedy. The tables are printed as Markdown.

    motion      three groups of four contrasts under known B-splines: the default, X-CoReg and greedy
    network     the same groups, by the bundled network alone
    stranger    one of those groups, with and without a scan of an abdomen
    unchanged   how far six scans of one unchanged head are deformed
    subjects    Dice between different people's brains, abdomens and hippocampi
    ablation    the default with each part left out, on tuning groups
    scaling     the time and memory of growing groups

`motion` and `subjects` need GREEDY_PYTHON, which has picsl-greedy installed. bayesreg's time is that of the whole
command, with imports, every result file and the report; greedy's leaves out its import. Peak memory is read from the
operating system, so this runs on Linux.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from measuring import run_bayesreg

MODES = ("motion", "network", "stranger", "unchanged", "subjects", "ablation", "scaling")
SETS = ("brains", "abdomen_mr", "hippocampus")
GROUP_SIZES = (2, 12, 30, 60, 120)  # The paper's largest group has 120 images; the sizes between show the slope.


def twelve_images(data: Path, scratch: Path) -> list[Path]:
    from group_motions import MIDDLE_CONTROL_MM, write_group

    return [path for seed in range(3) for path in write_group(data, MIDDLE_CONTROL_MM, seed, scratch / str(seed))[1]]


def scaling(data: Path, scratch: Path) -> None:
    """Larger groups list the twelve images again and again, which costs the same as new ones."""
    with ProcessPoolExecutor(1) as elsewhere:  # A timed command's peak memory starts from this process's.
        images = elsewhere.submit(twelve_images, data, scratch).result()
    print("| Images | Seconds | Peak memory (GB) |\n|---|---|---|")
    for size in GROUP_SIZES:
        cost = run_bayesreg("group", *(images[n % len(images)] for n in range(size)), "-o", scratch / f"group{size}")
        print(f"| {size} | {cost.seconds:.1f} | {cost.gigabytes:.2f} |", flush=True)


def accuracy(mode: str, data: Path, greedy: Path, sets: list[str], scratch: Path) -> None:
    """These modes load the engine into this process, and report no memory."""
    import group_ablation
    import group_motions
    import group_subjects

    if mode == "subjects":
        group_subjects.compare(data, sets, greedy, scratch)
    elif mode == "ablation":
        group_ablation.compare(data, scratch)
    elif mode == "motion":
        group_motions.known_motions(data, group_motions.ITERATIVE, greedy, scratch)
    elif mode == "network":
        group_motions.known_motions(data, group_motions.NETWORK, None, scratch)
    elif mode == "stranger":
        group_motions.stranger(data, scratch)
    else:
        group_motions.unchanged(data, scratch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("mode", choices=MODES)
    parser.add_argument("--greedy", type=Path, metavar="GREEDY_PYTHON")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS), help="for subjects")
    arguments = parser.parse_args()
    if arguments.mode in ("motion", "subjects") and arguments.greedy is None:
        parser.error(f"{arguments.mode} needs --greedy GREEDY_PYTHON.")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.mode == "scaling":
            scaling(arguments.data, Path(folder))
        else:
            accuracy(arguments.mode, arguments.data, arguments.greedy, arguments.sets, Path(folder))


if __name__ == "__main__":
    main()
