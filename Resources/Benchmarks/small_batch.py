"""`bayesreg batch` on pairs of hippocampus crops, beside greedy, for docs/speed.md.

usage: python small_batch.py HIPPOCAMPUS_FOLDER --greedy PYTHON

The batch's time is that of the whole command, with labels and every file; greedy's leaves out its import.
"""

import argparse
import tempfile
from pathlib import Path

from measuring import run_bayesreg, run_greedy

from bayesreg.io import write_table

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="holds images/ and labels/")
    parser.add_argument("--greedy", type=Path, help="a Python that has picsl-greedy installed")
    parser.add_argument("--pairs", type=int, default=50)
    options = parser.parse_args()
    scans = sorted(options.data.resolve().glob("images/*.nii.gz"))[: 2 * options.pairs]
    pairs = list(zip(scans[::2], scans[1::2], strict=True))
    with tempfile.TemporaryDirectory() as folder:
        work, labels = Path(folder), options.data.resolve() / "labels"
        rows = [{"fixed": str(f), "moving": str(m), "moving_labels": str(labels / m.name)} for f, m in pairs]
        write_table(rows, work / "pairs.csv")
        run_bayesreg("register", *pairs[0], "--moving-labels", labels / pairs[0][1].name, "-o", work / "warm-up")
        for name, extra in (("Side by side", ()), ("One at a time", ("--jobs", "1"))):
            seconds = run_bayesreg("batch", work / "pairs.csv", "-o", work / name, *extra).seconds
            print(f"{name}: {seconds / len(pairs):.2f} s a pair", flush=True)
        if options.greedy:
            seconds = sum(run_greedy(options.greedy, *pair, work / f"greedy{n}") for n, pair in enumerate(pairs))
            print(f"greedy: {seconds / len(pairs):.2f} s a pair")
