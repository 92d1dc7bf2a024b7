"""The automatic λ under white and coloured noise.

Each of the seven classical problems at n = 400, with L = I and with first differences, at noise of 0.1%, 1%
and 10% of b: 42 cases for each kind of noise, each solved by `ts.solve` for 40 draws. A case's error is the
median of ‖x − x_true‖ / ‖x_true‖ over its draws, and "best" is the least error over λ for each draw. The
share that warns is counted on 5 further draws a case (20 for white noise), each solved alone from a
factorization. Drifting noise is a random walk with 30% white noise; smooth noise is white noise under a
Gaussian of 4 rows, with 10% white noise. The run takes under two minutes.
"""

import itertools
import warnings

import numpy as np

import tsrgsvd_dask as ts
from tests.noise import COLOURED, noisy, white

from .reporting import Run, rounded, table

NAMES = ["baart", "deriv2", "foxgood", "gravity", "heat", "phillips", "shaw"]
KINDS = {"white": white} | COLOURED
RULES = ("auto", "lcurve", "gcv")


def errors(X, x):
    return np.linalg.norm(X - x[:, None], axis=0) / np.linalg.norm(x)


def measure(name, order, n, draws):
    """For each kind of noise, a row per level: the error of each rule, the best, and the share warned."""
    problem = getattr(ts.problems, name)(n)
    A, x, L = problem.A, problem.x, ts.regularizers.derivative(n) if order else np.eye(n)
    G, F, found = ts.gsvd(A, L), ts.factorize(A, L if order else None, rng=0), {kind: [] for kind in KINDS}
    for seed, (kind, level) in enumerate(itertools.product(KINDS, (1e-3, 1e-2, 1e-1))):
        alone = draws // (2 if kind == "white" else 8)
        B = noisy(A @ x, KINDS[kind], level, draws + alone, seed + 100 * NAMES.index(name))
        B, others = B[:, :draws], B[:, draws:]
        solutions = [ts.solve(A, B, L if order else None, lam=rule, rng=0) for rule in RULES]
        lambdas = np.median(solutions[1].lam) * np.geomspace(1e-2, 1e2, 17)
        best = np.min([errors(G.solve(B, lam).x, x) for lam in lambdas], axis=0)
        warned = [any(notice.code == "correlated-noise" for notice in F.solve(b).warnings) for b in others.T]
        medians = [np.median(errors(solution.x, x)) for solution in solutions]
        found[kind].append([*medians, np.median(best), np.mean(warned)])
    return found


def main():
    run = Run("noise", __doc__)
    warnings.simplefilter("ignore", ts.SolverWarning)
    sizes = (100, 8) if run.quick else (400, 40)
    jobs = [run.job(f"{name}.{order}", measure, name, order, *sizes) for name in NAMES for order in (0, 1)]
    rows = []
    for kind in KINDS:
        auto, lcurve, gcv, best, warned = np.concatenate([job[kind] for job in jobs]).T
        typical = [rounded(np.exp(np.mean(np.log(error / best)))) for error in (auto, lcurve, gcv)]
        within = f"{np.count_nonzero(auto <= 2 * lcurve)} of {len(auto)}"
        rows.append([kind, *typical, within, rounded(max(auto / lcurve)), f"{warned.mean():.1%}"])
    header = ["Noise", *(f'`"{rule}"` / best' for rule in RULES)]
    header += ['`"auto"` within 2× `"lcurve"`', 'Worst `"auto"` / `"lcurve"`', '`"auto"` warns']
    run.publish(
        {"errors": table(header, rows) + "\n\nRatios to the best are geometric means over the cases."}
    )


if __name__ == "__main__":
    main()
