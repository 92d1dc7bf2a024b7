"""Problems that try to fool an iteration, and ways to make the solver iterate on them."""

import numpy as np
import scipy.sparse

import tsrgsvd_dask as ts
from tests.planted import Case, gaussian
from tsrgsvd_dask.solver import driver
from tsrgsvd_dask.solver.plan.costs import Costs
from tsrgsvd_dask.solver.plan.decision import Move, Stop, Way


def iterate_only(monkeypatch, sketch=False, free_columns=0):
    """Iterate at once, or after the first sketch, as if a read cost so many columns."""

    def decide(facts):
        if facts.last is None and sketch:
            return Move(Way.SKETCH)
        if facts.last is None or facts.last.way is Way.SKETCH:
            return Move(Way.ITERATE, steps=facts.most_steps)
        return Stop()

    monkeypatch.setattr(driver, "decide", decide)
    monkeypatch.setattr(Costs, "free_columns", free_columns)


def mesh(grid, smallness=1.0):
    depth, D = 1 / (np.indices(grid)[-1].ravel() + 1.5), ts.regularizers.derivative(grid).tocsr()
    rows = [smallness * scipy.sparse.diags_array(depth), scipy.sparse.diags_array(abs(D) @ depth / 2) @ D]
    return scipy.sparse.vstack(rows, format="csr")


def hard_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    (m, n), decades = pick((110, 64), (64, 64), (48, 80)), pick(1, 2, 4, 7, 10, 14)
    dtype, k = np.dtype(pick("f8", "f8", "f8", "f4", "c16", "c8")), min(m, n)
    place = pick(np.linspace(0, 1, k), np.arange(k) >= k - 1, np.arange(k) >= 5, np.linspace(0, 1, k) ** 8)
    U, V = (np.linalg.qr(gaussian(rng, (side, k), dtype.kind == "c"))[0] for side in (m, n))
    scale = pick(1, 1, 1, 1e-9, 1e9)
    A = (scale * (U * 10.0 ** (-decades * place)) @ V.conj().T * pick(1, 1, np.logspace(-4, 0, n))).astype(
        dtype
    )
    grid, regularizers = (8, n // 8), ts.regularizers
    penalties = {
        "identity": None,
        "none": None,
        "curve": regularizers.derivative(n),
        "grid": regularizers.derivative(grid, pick(1, 2)),
        "matrix": regularizers.derivative(grid).tocsr(),
        "mesh": mesh(grid, pick(1, 1e-3, 0)),
        "dense": gaussian(rng, (n - 2, n), pick(False, True)) / np.sqrt(n),
    }
    kind, columns = pick(*penalties), pick(1, 1, 3)
    x = pick(gaussian(rng, (n, columns)), np.cumsum(gaussian(rng, (n, columns), pick(False, True)), axis=0))
    b = A @ x
    b = b + pick(1e-1, 1e-3, 1e-7, 0) * np.linalg.norm(b) / np.sqrt(b.size) * gaussian(rng, b.shape)
    lam = pick("auto", "auto", *(scale * np.array([30, 1, 0.1, 1e-2, 1e-4, 1e-7, 1e-11, 0])))
    options = {
        "lam": lam,
        "rtol": pick(1e-2, 1e-3, 1e-3, 1e-6),
        "max_rank": 12,
        "max_passes": 300,
        "rng": seed,
    }
    label = f"{m}×{n} 1e{decades} {dtype} {kind} scale {scale} r={columns} {options}"
    if rng.random() < 0.3:
        options["weights"] = rng.uniform(0.5, 2, m) * (np.arange(m) % 7 != 3)
    if rng.random() < 0.3:
        options["x0"] = x[:, 0] + gaussian(rng, n)
    return Case(A, b[:, 0] if columns == 1 else b, penalties[kind], options, label)
