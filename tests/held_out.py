"""Cross-validation by its definition."""

import numpy as np
import scipy.optimize


def refit_errors(A, B, L, lambdas, groups=None):
    """The (g, r) squared errors in predicting each group from a least-squares fit to the other rows."""
    groups, B = np.arange(len(A)) if groups is None else groups, B.reshape(len(B), -1)
    errors = np.zeros((len(lambdas), B.shape[1]))
    for out in (groups == label for label in np.unique(groups)):
        data = np.vstack([B[~out], np.zeros((len(L), B.shape[1]))])
        for j, lam in enumerate(lambdas):
            X = np.linalg.lstsq(np.vstack([A[~out], lam * L]), data)[0]
            errors[j] += np.sum(np.abs(B[out] - A[out] @ X) ** 2, axis=0)
    return errors


def refit_lam(A, B, L, groups, near):
    """The best λ for all of B within a factor of 30 of ``near``."""

    def error(log_lam):
        return refit_errors(A, B, L, [np.exp(log_lam)], groups).sum()

    bounds = np.log([near / 30, near * 30])
    return np.exp(scipy.optimize.minimize_scalar(error, bounds=bounds, options={"xatol": 1e-4}).x)
