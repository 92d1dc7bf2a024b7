"""Describe what each command prints under ``--json``: every key, with the JSON type of its value."""

import contextlib
import io
import json

import numpy as np

from tsrgsvd_dask.cli import run

#: In order: a line may read what an earlier one wrote.
LINES = {
    "generate": "generate heat 24 -o p.zarr",
    "convert": "convert A.npy -o A.zarr",
    "convert, sparse": "convert A.mtx -o S.zarr",
    "plan": "plan p.zarr/A --rank 8 --workers 2 --memory-limit 1GB",
    "solve": "solve p.zarr/A p.zarr/b -o x.zarr --reg d1",
    "solve, not converged": "solve p.zarr/A B.npy -o X.npy --lam 1e-4 --rank 2 --max-passes 1",
    "factorize": "factorize p.zarr/A -o F.zarr",
    "solve, factored": "solve F.zarr B.npy -o y.zarr --lam gcv",
    "report": "report x.zarr",
    "reconstruct": "reconstruct scan.npy -o v.zarr --angles 0:180 --center 11.5 --lam 1 --pixel-size 2um",
}
#: These start worker processes.
SLOW_LINES = {"demo": "demo -o demo"}


def disc_scan():
    """Line integrals through a centred disc: 20 views of 2 rows and 24 columns."""
    chords = 2 * np.sqrt(np.maximum(8**2 - (np.arange(24) - 11.5) ** 2, 0))
    return 0.05 * chords * np.ones((20, 2, 1))


def keys(value, path=""):
    """The JSON type of everything in ``value``, by its path. The items of a list share a path."""
    found = {path: {int: "number", float: "number"}.get(type(value), type(value).__name__)}
    if isinstance(value, dict):
        for key, item in value.items():
            found |= keys(item, f"{path}.{key}")
    if isinstance(value, list):
        for item in value:
            found |= keys(item, f"{path}[]")
    return found


def printed(lines):
    """Run the lines in the working directory, which must be empty."""
    np.save("A.npy", np.eye(3))
    np.save("B.npy", np.cos(np.arange(48.0)).reshape(24, 2))
    np.save("scan.npy", disc_scan())
    with open("A.mtx", "w") as file:
        file.write("%%MatrixMarket matrix coordinate real general\n3 3 1\n1 1 1.0\n")
    found = {}
    for name, line in lines.items():
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert run([*line.split(), "--json"]) == (3 if "not converged" in name else 0), line
        found[name] = keys(json.loads(out.getvalue()))
    return found
