"""What the importance weights, the samples and local fusion each add to the labels. Each pair is fitted once.

    weighing.py CASES.csv [--sets SET...] [--most N]

The table is that of anatomy.py; only cases with labels are run.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from anatomy import Case, read_cases
from label_scores import Truth

import bayesreg
from bayesreg.sir import registration, sampling
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.fitting import Fit, fit
from bayesreg.sir.starting import find_start
from bayesreg.sir.target import Target

COMPARED = 100  # Candidates that are also weighed whole, at full resolution.


def runs(case: Case) -> Iterator[tuple[str, bayesreg.Registration]]:
    scans = bayesreg.read_image(case.fixed), bayesreg.read_image(case.moving)
    labels = bayesreg.read_labels(case.moving_truth), bayesreg.read_labels(case.fixed_truth)
    starts, fits = list[Any](), list[Fit]()

    def run(**changes: Any) -> bayesreg.Registration:
        def start_once(*given: Any, **options: Any) -> Any:
            starts.append(starts[0] if starts else find_start(*given, **options))
            return starts[0]

        def fit_once(*given: Any) -> Fit:
            fits.append(fits[0] if fits else fit(*given))
            return replace(fits[0], settings=replace(fits[0].settings, **changes))

        with mock.patch.multiple(registration, find_start=start_once, fit=fit_once):
            settings = bayesreg.RegistrationSettings(**changes)
            return bayesreg.register(*scans, settings, moving_labels=labels[0], fixed_labels=labels[1])

    default = run()
    yield "default", default
    mean, pair = fits[0].candidates.mean, fits[0].pair
    exact = fits[0].candidates.log_weights(Target(pair, fits[0].intensity_similarity, mean), COMPARED)
    agreement = np.corrcoef(exact, default.posterior.log_weights[:COMPARED])[0, 1]
    print(f"{case.set}/{case.name}: screened and exact log-weights correlate by {agreement:.3f}", flush=True)
    with mock.patch.object(sampling, "_log_weights", return_value=default.posterior.log_weights):
        yield "uniform weights", run(temperature=0)
        yield "no local fusion", run(weighting="global")
        with mock.patch.object(Candidates, "drawer", lambda self: lambda _: self.mean):
            yield "no samples", run(samples=2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--most", type=int, help="cases of each set")
    arguments = parser.parse_args()
    rows = defaultdict(list)
    for member in read_cases(arguments.table, arguments.sets, arguments.most):
        if member.has_landmarks:
            continue
        truth = Truth(bayesreg.read_labels(member.fixed_truth))
        for name, result in runs(member):
            found = result.propagated
            assert found is not None
            assert found.dice is not None
            scores = truth.calibration(
                *(each.data[truth.band] for each in (found.labels, found.confidence, found.entropy))
            )
            rows[member.set, name].append(
                [*(found.dice[key] for key in ("mean", "voted", "oracle")), *vars(scores).values()]
            )
    print("set, run: transform, vote, Oracle, ECE, Brier, AUROC")
    for (group, name), values in rows.items():
        print(f"{group}, {name}:", *(f"{value:.4f}" for value in np.mean(values, 0)))
