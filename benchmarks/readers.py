"""Reading files.

Each file holds 2.5 million numbers and is read three times, each in a fresh process. The table gives the
least CPU time, and the growth of the peak resident size (Linux). The peers are `numpy.loadtxt`,
`numpy.load`, and SciPy's `loadmat` and `mmread`. A sparse matrix is read into the CSR form that a solver
needs, so its peer is `mmread(path).tocsr()`; the next row compares the same read with `mmread` alone.
The last table converts a tall matrix stored by columns, the layout
that costs most to turn into panels of rows. The run takes about two minutes.
"""

import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from benchmarks.reporting import Run, rounded, table
from tsrgsvd_dask.formats.open import open_array
from tsrgsvd_dask.stores.convert import convert

COLUMNS = 100


def save_text(path, values, *, columns=COLUMNS, delimiter=",", decimal=".", encoding="utf-8", labels=False):
    # Formatting would take longer than everything measured, so a thousand different rows are repeated.
    cells = values.reshape(-1, columns or values.size)
    rows = [delimiter.join(map(repr, row)).replace(".", decimal) for row in cells[:1000].tolist()]
    with open(path, "w", encoding=encoding) as file:
        if labels:
            file.write(delimiter.join(["", *map(str, range(columns))]) + "\n")
        file.writelines(f"row {i}{delimiter}" * labels + rows[i % 1000] + "\n" for i in range(len(cells)))


def as_sparse(values):
    rng, side = np.random.default_rng(1), values.size // 10
    return sparse.coo_array((values, rng.integers(0, side, (2, values.size))), shape=(side, side))


def load_csv(path):
    return np.loadtxt(path, delimiter=",")


def load_npz(path):
    return np.load(path)["arr_0"]


def load_csr(path):
    return scipy.io.mmread(path).tocsr()


def save_sparse(path, values):
    scipy.io.mmwrite(path, as_sparse(values))


def save_dense(path, values):
    scipy.io.mmwrite(path, values.reshape(-1, COLUMNS))


def save_mat(path, values):
    scipy.io.savemat(path, {"A": values.reshape(-1, COLUMNS)}, do_compression=True)


def save_npz(path, values):
    np.savez_compressed(path, values.reshape(-1, COLUMNS))


save_utf16 = partial(save_text, delimiter=";", decimal=",", encoding="utf-16")

#: File name: its label, how it is written, and the peer that reads it, if any does.
CASES = {
    "table.csv": ("CSV, 100 columns", save_text, load_csv),
    "column.csv": ("CSV, one column", partial(save_text, columns=1), load_csv),
    "row.csv": ("CSV, one row", partial(save_text, columns=None), load_csv),
    "utf16.csv": ("UTF-16, semicolons, decimal commas", save_utf16, None),
    "labelled.csv": ("CSV with a text index", partial(save_text, labels=True), None),
    "sparse.mtx": ("Matrix Market, coordinate", save_sparse, load_csr),
    "bare.mtx": ("The same, against `mmread` alone", save_sparse, scipy.io.mmread),
    "dense.mtx": ("Matrix Market, array", save_dense, scipy.io.mmread),
    "compressed.mat": ("MATLAB v5, compressed", save_mat, scipy.io.loadmat),
    "compressed.npz": ("`.npz`, compressed", save_npz, load_npz),
}


def to_zarr(path):
    convert(path, f"{path}.zarr", overwrite=True, progress=False)


def resident(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def cost(read, path):
    before, start, clock = resident("VmRSS"), time.process_time(), time.perf_counter()
    read(path)
    return time.process_time() - start, time.perf_counter() - clock, resident("VmHWM") - before


def measure(read, path, repeats=3):
    """The least CPU seconds, seconds by the clock and MiB."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.reporting", "scipy.io", convert.__module__])
    with ProcessPoolExecutor(1, mp_context=context, max_tasks_per_child=1) as pool:
        return np.min([pool.submit(cost, read, path).result() for _ in range(repeats)], axis=0)


def compare(name, count):
    _, save, peer = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        save(path := Path(folder, name), np.random.default_rng(0).standard_normal(count))
        return {
            "ours": measure(open_array, path),
            "peer": measure(peer, path) if peer else np.full(3, np.nan),
        }


def convert_memory(rows):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "columns.npy")
        matrix = np.lib.format.open_memmap(path, "w+", float, (rows, 1024), fortran_order=True)
        matrix[...] = 1.5
        size = matrix.nbytes >> 20
        del matrix
        return {"size": size, "peak": measure(to_zarr, path, 1)[2]}


def main():
    run, reads = Run("readers", __doc__), []
    for name, (label, _, _) in CASES.items():
        result = run.job(name, compare, name, 100_000 if run.quick else 2_500_000)
        (seconds, _, memory), ratios = result["ours"], result["ours"][:2] / result["peer"][:2]
        reads.append([label, rounded(seconds), f"{memory:.0f}", *map(rounded, ratios)])
    sizes = (2**10, 2**12) if run.quick else (2**15, 2**18)
    peaks = [run.job(f"convert-{rows}", convert_memory, rows) for rows in sizes]
    header = ["File", "CPU seconds", "MiB", "CPU time ÷ peer's", "Clock time ÷ peer's"]
    converted = [[f"{peak['size']} MiB", f"{peak['peak']:.0f}"] for peak in peaks]
    run.publish({"reads": table(header, reads), "convert": table(["File converted", "Peak MiB"], converted)})


if __name__ == "__main__":
    main()
