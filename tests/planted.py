"""Problems with a planted spectrum, and the independent answer that solutions are held against."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

import tsrgsvd_dask as ts
from tsrgsvd_dask.blocks import memory
from tsrgsvd_dask.solver.plan import forecast as planning

SPECTRA = {
    "fast": lambda k: 10.0 ** (-0.4 * np.arange(k)),
    "slow": lambda k: 1 / np.arange(1, k + 1),
    "flat": lambda k: np.linspace(1, 0.5, k),
    "deficient": lambda k: np.linspace(1, 0.1, k) * (np.arange(k) <= 0.6 * k),
    "two-level": lambda k: np.where(np.arange(k) < 5, 1, 1e-3),
}


def gaussian(rng, shape, complex_=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if complex_ else 0)


def planted(rng, m, n, spectrum, dtype=np.float64):
    k, complex_ = min(m, n), np.dtype(dtype).kind == "c"
    U, V = (np.linalg.qr(gaussian(rng, (side, k), complex_))[0] for side in (m, n))
    return ((U * SPECTRA[spectrum](k)) @ V.conj().T).astype(dtype)


def dense(L, n):
    return np.eye(n) if L is None else L.toarray() if hasattr(L, "toarray") else L


def exact(A, b, L, lam, weights=None, x0=None):
    """The minimiser by least squares on [WA; λL], in double precision."""
    A = dense(A, None)
    A, L = A.astype(np.result_type(A, np.float64)), dense(L, A.shape[1])
    B = np.reshape(b, (len(A), -1))
    if weights is not None:
        A, B = A * weights[:, None], np.where(weights[:, None] > 0, B, 0) * weights[:, None]
    prior = np.zeros((A.shape[1], 1)) if x0 is None else np.reshape(x0, (A.shape[1], -1))
    X = least_squares(np.vstack([A, lam * L]), np.vstack([B - A @ prior, np.zeros((len(L), B.shape[1]))]))
    return (X + prior).reshape(-1, *np.shape(b)[1:])


def least_squares(K, B):
    """``lstsq``. At a tiny λ its own error passes 1e-8, so there it is refined in extended precision."""
    X, _, rank, sigma = np.linalg.lstsq(K, B)
    lengths = np.linalg.norm(K, axis=0)
    if (
        lengths.max() > 1e3 * lengths.min() > 0
        and np.linalg.cond(K / lengths) < 1e13
        and len(K) >= len(lengths)
    ):
        return least_squares(K / lengths, B) / lengths[:, None]  # Or the long columns would drown the rest.
    if rank and sigma[0] > 1e6 * sigma[rank - 1]:
        V = np.linalg.svd(K, full_matrices=False)[2][:rank].conj().T / sigma[:rank]
        K, X, dtype = (
            K.astype(np.result_type(K, np.longdouble)),
            X.astype(np.result_type(X, np.longdouble)),
            X.dtype,
        )
        for _ in range(4):
            X = X + V @ (V.conj().T @ (K.conj().T @ (B - K @ X)))
        X = X.astype(dtype)
    return X


def distance(x, reference):
    return np.linalg.norm(np.asarray(x) - reference) / np.linalg.norm(reference)


def force_layout(monkeypatch, variant, block_rows=10**6, pass_width=None):
    """Lay a small matrix out as if memory were short."""

    def choose(storage, resources, width, columns):
        if variant == "tiles":
            layout = memory._in_tiles(storage, resources, block_rows, 10 * block_rows, 4096)
        else:
            layout = memory._in_panels(storage, resources, variant, block_rows, 10 * block_rows, 4096)
        return replace(layout, pass_width=max(pass_width or layout.pass_width, width))

    monkeypatch.setattr(planning, "choose_layout", choose)


@dataclass
class Case:
    A: np.ndarray
    b: np.ndarray
    L: object
    options: dict
    label: str

    def condition(self, lam):
        weights = self.options.get("weights")
        A = self.A if weights is None else self.A * weights[:, None]
        sigma = np.linalg.svd(np.vstack([A, lam * dense(self.L, A.shape[1])]), compute_uv=False)
        return sigma[0] / sigma[-1] if len(sigma) == A.shape[1] and sigma[-1] else np.inf

    def errors(self, solution):
        """The true relative error of each column."""
        B, X = self.b.reshape(len(self.b), -1), np.reshape(solution.x, (self.A.shape[1], -1))
        extra = {name: self.options.get(name) for name in ("weights", "x0")}
        lam = np.resize(solution.lam, B.shape[1])
        return np.array(
            [distance(X[:, j], exact(self.A, B[:, j], self.L, lam[j], **extra)) for j in range(len(lam))]
        )


def random_case(seed):
    """A draw over shape, spectrum, type, L, λ, rtol, weights, prior and the limit on rank."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    m, n = pick((260, 144), (144, 240), (168, 168), (400, 120), (30, 180), (1, 24), (40, 1), (20, 12))
    spectrum = pick(*SPECTRA)
    dtype = pick(np.float64, np.float64, np.float64, np.float32, np.complex128, np.complex64)
    A = planted(rng, m, n, spectrum, dtype)
    grid = (12, n // 12) if n > 12 else n
    penalties = {
        "identity": lambda: None,
        "d1": lambda: ts.regularizers.derivative(n),
        "d2": lambda: ts.regularizers.derivative(n, 2),
        "grid-d1": lambda: ts.regularizers.derivative(grid),
        "grid-d2": lambda: ts.regularizers.derivative(grid, 2),
        "dense": lambda: gaussian(rng, (max(n - 3, 1), n), pick(False, False, True)) / np.sqrt(n),
        "diagonal": lambda: scipy.sparse.diags_array(np.geomspace(0.1, 10, n)),
    }
    kind = pick(*penalties)
    columns = pick(1, 1, 1, 3)
    x = np.cumsum(gaussian(rng, (n, columns), pick(False, False, True)), axis=0)
    b = A @ x
    b = b + pick(1e-1, 1e-3, 1e-6, 0) * np.linalg.norm(b) / np.sqrt(b.size) * gaussian(rng, b.shape)
    options = {
        "lam": pick("auto", "auto", "gcv", 1.0, 1e-1, 1e-2, 1e-3, 1e-5, 1e-8, 100.0),
        "rtol": pick(1e-2, 1e-3, 1e-5, 1e-8),
        "max_rank": pick(None, None, 20, 70),
        "rng": seed,
    }
    label = f"{m}×{n} {spectrum} {np.dtype(dtype)} {kind} r={columns} {options}"
    if rng.random() < 0.3:
        options["weights"] = rng.uniform(0.5, 2, m) * (np.arange(m) % 7 != 3)
        b[options["weights"] == 0] = np.nan
    if rng.random() < 0.3:
        options["x0"] = x[:, 0] + gaussian(rng, n)
    return Case(A, b[:, 0] if columns == 1 else b, penalties[kind](), options, label)


def hard_case(seed):
    """A draw over condition numbers to 1e14, λ and noise down to 0, and columns of very different scale."""
    rng = np.random.default_rng([seed, 1])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    m, n = pick((300, 120), (120, 288), (132, 132), (130, 144), (700, 120))
    dtype = pick(np.float64, np.float64, np.float64, np.float32, np.complex128)
    k, digits, complex_ = min(m, n), pick(1, 3, 5, 7, 10, 14), np.dtype(dtype).kind == "c"
    sigma = pick(np.logspace(0, -digits, k), np.arange(1, k + 1) ** (-digits / np.log10(k)))
    sigma[k - pick(0, 0, 0, 3) :] = 0
    U, V = (np.linalg.qr(gaussian(rng, (side, k), complex_))[0] for side in (m, n))
    scaling = pick("even", "even", "graded", "one")
    scales = {"even": 1, "graded": 10 ** rng.uniform(-3, 3, n), "one": np.where(np.arange(n) == 7, 1e6, 1)}
    A = ((U * sigma) @ V.conj().T * scales[scaling]).astype(dtype)
    grid, d = (12, n // 12), ts.regularizers.derivative
    mesh = scipy.sparse.vstack([0.1 * scipy.sparse.eye_array(n), d(grid).tocsr()])
    penalties = {"identity": None, "I": None, "d1": d(n), "d2": d(n, 2), "grid": d(grid), "mesh": mesh}
    penalties["graded"] = scipy.sparse.diags_array(np.geomspace(1e-2, 1e2, n - 1)) @ d(n).tocsr()
    kind, noise = pick(*penalties), pick(1e-1, 1e-2, 1e-4, 1e-8, 0)
    x = np.cumsum(gaussian(rng, (n, pick(1, 1, 3))), axis=0) / np.reshape(scales[scaling], (-1, 1))
    b = A @ x
    b = b + noise * np.linalg.norm(b) / np.sqrt(b.size) * gaussian(rng, b.shape, complex_)
    options = {"lam": pick("auto", "auto", 0.0, 1e-10, 1e-7, 1e-5, 1e-2), "rtol": pick(1e-3, 1e-3, 1e-7)}
    label = f"{m}×{n} 1e{digits} {np.dtype(dtype)} {scaling} {kind} noise {noise} {options}"
    if rng.random() < 0.3:
        options["weights"] = rng.uniform(0.5, 2, m) * (np.arange(m) % 7 != 3)
    if rng.random() < 0.3:
        options["x0"] = x[:, 0] * (1 + gaussian(rng, n))
    return Case(A, b[:, 0] if b.shape[1] == 1 else b, penalties[kind], options | {"rng": seed}, label)
