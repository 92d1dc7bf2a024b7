"""Time and memory of the readers at a usual size and at ten times it, beside NumPy's and SciPy's own.

    python benchmarks/readers.py [--values N] [--only NAME ...] [--convert]

Each measurement runs in a fresh process: its CPU time, and the growth of its peak resident size (Linux).
"""

import argparse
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

from tsrgsvd_dask.formats.open import open_array
from tsrgsvd_dask.stores.convert import convert

COLUMNS = 100


def save_text(path, values, *, columns=COLUMNS, delimiter=",", decimal=".", encoding="utf-8", labels=False):
    # Formatting would take longer than everything measured, so a thousand different rows are repeated.
    table = values.reshape(-1, columns or values.size)
    rows = [delimiter.join(map(repr, row)).replace(".", decimal) for row in table[:1000].tolist()]
    with open(path, "w", encoding=encoding) as file:
        if labels:
            file.write(delimiter.join(["", *map(str, range(columns))]) + "\n")
        file.writelines(f"row {i}{delimiter}" * labels + rows[i % 1000] + "\n" for i in range(len(table)))


def as_sparse(values):
    rng, side = np.random.default_rng(1), values.size // 10
    return sparse.coo_array((values, rng.integers(0, side, (2, values.size))), shape=(side, side))


def load_csv(path):
    return np.loadtxt(path, delimiter=",")


def load_npz(path):
    return np.load(path)["arr_0"]


#: File name: how it is written, and the peer that reads it, if any does.
CASES = {
    "table.csv": (save_text, load_csv),
    "column.csv": (partial(save_text, columns=1), load_csv),
    "row.csv": (partial(save_text, columns=None), load_csv),
    "utf16-commas.csv": (partial(save_text, delimiter=";", decimal=",", encoding="utf-16"), None),
    "labelled.csv": (partial(save_text, labels=True), None),
    "sparse.mtx": (lambda path, values: scipy.io.mmwrite(path, as_sparse(values)), scipy.io.mmread),
    "compressed.mat": (
        lambda path, values: scipy.io.savemat(path, {"A": values.reshape(-1, COLUMNS)}, do_compression=True),
        scipy.io.loadmat,
    ),
    "compressed.npz": (lambda path, values: np.savez_compressed(path, values.reshape(-1, COLUMNS)), load_npz),
}


def to_zarr(path):
    convert(path, f"{path}.zarr", overwrite=True, progress=False)


def resident(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def run(read, path):
    before, start = resident("VmRSS"), time.process_time()
    read(path)
    return time.process_time() - start, resident("VmHWM") - before


def measure(read, path):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run, read, path).result()


def compare_readers(names, values):
    print("| File | Seconds, 1× | Seconds, 10× | MiB, 1× | MiB, 10× | Time ÷ peer's, 10× |")
    print("| --- " * 6 + "|")
    for name in names:
        save, peer = CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            path, results = Path(folder, name), []
            for count in (values, 10 * values):
                save(path, np.random.default_rng(0).standard_normal(count))
                results.append(measure(open_array, path))
            (time_1, memory_1), (time_10, memory_10) = results
            ratio = f"{time_10 / measure(peer, path)[0]:.1f}" if peer else "no peer"
        print(
            f"| {name} | {time_1:.2f} | {time_10:.2f} | {memory_1:.0f} | {memory_10:.0f} | {ratio} |",
            flush=True,
        )


def convert_memory():
    """A tall matrix stored by columns, the layout that costs most to turn into panels of rows."""
    for rows in (2**15, 10 * 2**15):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "columns.npy")
            matrix = np.lib.format.open_memmap(path, "w+", float, (rows, 1024), fortran_order=True)
            matrix[...] = 1.5
            print(
                f"convert of {matrix.nbytes >> 20} MiB: peak {measure(to_zarr, path)[1]:.0f} MiB", flush=True
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--values", type=int, default=250_000, help="numbers in a file of the usual size")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--convert", action="store_true", help="measure the memory of conversion instead")
    arguments = parser.parse_args()
    if arguments.convert:
        convert_memory()
    else:
        compare_readers(arguments.only, arguments.values)


if __name__ == "__main__":
    main()
