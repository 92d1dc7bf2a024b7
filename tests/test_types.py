"""mypy accepts what a user may write, and finds each line marked as a mistake."""

import re
import subprocess
import sys

import pytest

SCRIPT = """\
from pathlib import Path

import numpy as np
import tsrgsvd_dask as ts

A, b, L = np.eye(4), np.ones(4), ts.regularizers.derivative(4)
s = ts.solve(A, b, L, lam="gcv")
done: bool = s.converged
print(s.residual_norm, s.x.shape, [notice.advice for notice in s.warnings])
ts.solve("A.zarr", Path("b.npy"), lam=0.5, weights=b, out="x.zarr", rng=0)
F = ts.factorize(A, L)
F.solve(b, "lcurve").save("x.zarr")
stored = ts.load("F.zarr")
if isinstance(stored, ts.Factorization):
    ts.plot.solution(stored.solve(b))
print(ts.tomo.reconstruct("scan.h5", lam="auto").center)

s.residual_nrom  # attr-defined
s.diagnostics.gama  # attr-defined
F.solve(b).convergd  # attr-defined
stored.pases  # union-attr
ts.tomo.reconstruct("scan.h5").centre  # attr-defined
ts.sovle(A, b)  # attr-defined
ts.solve(A, b, lam="gvc")  # arg-type
F.solve(b, lam="l-curve")  # arg-type
ts.gsvd(A, A).solve(b, "best")  # arg-type
ts.tomo.reconstruct("scan.h5", lam="gvc")  # arg-type
ts.solve(A, b, method="papre")  # arg-type
ts.solve(A, b, lamda=0.5)  # call-arg
"""


@pytest.mark.system
def test_mypy_finds_a_user_s_mistakes_and_nothing_else(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--strict", "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    found = set(re.findall(r"^(\S+): error: .*\[(.*)\]$", done.stdout, re.MULTILINE))
    lines = enumerate(SCRIPT.splitlines(), 1)
    marked = {(f"script.py:{number}", line.partition("# ")[2]) for number, line in lines if "# " in line}
    assert found == marked, done.stdout + done.stderr
