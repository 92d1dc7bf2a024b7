"""The automatic λ with bounds and total variation.

The error of x at the chosen λ, over the least error at any of 21 values a factor 2 apart. There are eight
problems (six curves of 80 unknowns, a 14 × 14 blur and a 4 × 7 × 7 gravity model), each with a blocky and a
smooth non-negative truth, and with 0.1%, 1% and 5% noise.
"""

import itertools
import warnings

import numpy as np

import tsrgsvd_dask as ts
from tsrgsvd_dask.regularizers import derivative, identity, total_variation

from .reporting import Run, table

KINDS = {
    "x ≥ 0, L = I": (identity, (0, None)),
    "x ≥ 0, first differences": (derivative, (0, None)),
    "Total variation": (total_variation, None),
    "Total variation, x ≥ 0": (total_variation, (0, None)),
}


def problems(n=80):
    made = ts.problems
    for problem in (made.gravity(n), made.shaw(n), made.heat(n), made.phillips(n), made.deriv2(n, m=200)):
        yield problem.A, (n,)
    yield np.exp(-np.linspace(0.1, 1000, 1000)[:, None] / np.geomspace(0.1, 1e4, n)), (n,)
    yield made.blur(14).A.toarray(), (14, 14)
    yield made.gravity3d(7, m=100).A, (4, 7, 7)


def truths(grid):
    place = (np.indices(grid).reshape(len(grid), -1).T + 0.5) / grid
    yield np.all(abs(place - 0.35) < 0.15, axis=1) + 0.5 * np.all(abs(place - 0.7) < 0.1, axis=1)
    yield np.maximum(0, 1 - np.sum((place - 0.35) ** 2, axis=1) / 0.08)


def ratios(penalty, bounds, count):
    rng, found = np.random.default_rng(0), {"auto": [], "noise": []}
    for A, grid in itertools.islice(problems(), count):
        F = ts.factorize(A, penalty(grid), rng=0)
        for x, level in itertools.product(truths(grid), (0.001, 0.01, 0.05)):
            b = ts.problems.add_noise(A @ x, level, rng=rng)
            auto, told = F.solve(b, bounds=bounds), F.solve(b, noise=np.linalg.norm(b - A @ x), bounds=bounds)
            ladder = auto.lam * 2.0 ** np.arange(8, -13, -1)
            X = np.c_[auto.x, told.x, F.solve(np.tile(b, (len(ladder), 1)).T, ladder, bounds=bounds).x]
            errors = np.linalg.norm(X - x[:, None], axis=0)
            for name, error in zip(found, errors, strict=False):
                found[name].append(error / errors.min())
    return found


def main():
    run, rows = Run("constrained_lambda", __doc__), []
    warnings.simplefilter("ignore", ts.SolverWarning)
    for number, (label, kind) in enumerate(KINDS.items()):
        found = run.job(f"kind-{number}", ratios, *kind, 1 if run.quick else None)
        cells = [
            [f"{np.median(r):.2f}", f"{r.max():.1f}", f"{np.sum(r > 3)} of {len(r)}"] for r in found.values()
        ]
        rows.append([label, *cells[0], *cells[1]])
    header = ["Problem", "Median", "Worst", "Over 3×", "With `noise`: median", "Worst", "Over 3×"]
    run.publish({"errors": table(header, rows)})


if __name__ == "__main__":
    main()
