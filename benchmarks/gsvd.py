"""The dense GSVD beside PyTikhonov's.

`ts.gsvd` and `easygsvd.gsvd`, which PyTikhonov calls, on square matrices with L the first differences. Times
are the least of three runs, taken in turns (two at n = 2,048). The loss of orthogonality is the largest entry
of UᵀU − I, over the columns that each returns. The run takes about a minute and a half.
"""

import time

import easygsvd
import numpy as np

import tsrgsvd_dask as ts

from .reporting import Run, rounded, table

MATRICES = {
    "shaw": lambda n: ts.problems.shaw(n).A,
    "deriv2": lambda n: ts.problems.deriv2(n).A,
    "Gaussian": lambda n: np.random.default_rng(0).standard_normal((n, n)),
}
METHODS = {"ours": lambda A, L: ts.gsvd(A, L).U, "theirs": lambda A, L: easygsvd.gsvd(A, L).Uhat}


def measure(name, n):
    A, L = MATRICES[name](n), ts.regularizers.derivative(n).toarray()
    found = dict.fromkeys(METHODS, np.inf)
    for _ in range(2 if n > 1024 else 3):
        for method, left_vectors in METHODS.items():
            started = time.perf_counter()
            U = left_vectors(A, L)
            found[method] = min(found[method], time.perf_counter() - started)
            found[f"{method} loss"] = np.abs(U.T @ U - np.eye(U.shape[1])).max()
    return found


def main():
    run, rows = Run("gsvd", __doc__), []
    for n in (64, 128) if run.quick else (256, 1024, 2048):
        for name in MATRICES:
            found = run.job(f"{name}.{n}", measure, name, n)
            values = [found["ours"], found["theirs"], found["ours"] / found["theirs"]]
            rows.append([name, f"{n:,}", *map(rounded, [*values, found["ours loss"], found["theirs loss"]])])
    header = ["A", "n", "Ours, s", "PyTikhonov, s", "Ratio", "Our loss of orthogonality", "PyTikhonov's"]
    run.publish({"times": table(header, rows)})


if __name__ == "__main__":
    main()
