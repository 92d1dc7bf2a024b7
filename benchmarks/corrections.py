"""The cost of correcting a scan.

Simulated counts of a head phantom, one frame to an HDF5 chunk, are reconstructed into OME-Zarr, each run in
a process of its own. The faulty scan has an axis tilted by 1°, one zinger in 10,000 pixels, a beam that
fades by 30%, and flats of half the exposure; phase retrieval and beam hardening are asked for too. Views
without beam are listed apart: a gap in the angles takes more products with AᵀA, however it came about. The
error is the worst of three slices. The run needs Linux and about 4 minutes.
"""

import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np

import tsrgsvd_dask as ts
from benchmarks.reporting import Run, rounded, table
from tests.tomo.synthetic import HEAD, error, image, sinogram

BEAM, DARK = 20000, 100
ASKED = {"delta_beta": 20, "energy": 25, "propagation": 10, "pixel_size": "2um", "beam_hardening": 1e-3}
RUNS = {
    "clean, `--no-correct all`": (False, 0, {"no_correct": "all"}),
    "clean": (False, 0, {}),
    "faulty": (True, 0, ASKED),
    "clean, `--no-correct all`, four views excluded": (False, 0, {"no_correct": "all", "exclude": "90:94"}),
    "faulty, four views without beam": (True, 4, ASKED),
}


def write_scan(path, slices, size, views, faulty, lost):
    rng, angles = np.random.default_rng(0), np.arange(views) * 180 / views
    lines = sinogram(angles, size, 0.45 * size, ellipses=HEAD) * 6 / size
    shifts = faulty * np.tan(np.radians(1)) * (np.arange(slices) - (slices - 1) / 2)
    phases = np.exp(-2j * np.pi * np.outer(shifts, np.fft.rfftfreq(size)))
    beam = BEAM * np.linspace(1, 0.7 if faulty else 1, views)
    beam[views // 2 : views // 2 + lost] = 0

    def counts(light):
        noise = np.sqrt(light + DARK) * rng.standard_normal(light.shape, np.float32)
        return (light + DARK + noise).astype(np.uint16)

    with h5py.File(path, "w") as file:
        data = file.create_dataset(
            "exchange/data", (views, slices, size), np.uint16, chunks=(1, slices, size)
        )
        for view, line in enumerate(lines):
            frame = counts(beam[view] * np.exp(-np.fft.irfft(np.fft.rfft(line) * phases, size)))
            frame.flat[rng.integers(frame.size, size=rng.poisson(1e-4 * frame.size * faulty))] = 65535
            data[view] = frame
        flats = counts(np.full((20, slices, size), BEAM / (1 + faulty)))
        file["exchange"].update(data_white=flats, data_dark=counts(0 * flats[:5]), theta=angles)


def measure(scan, out, options):
    warnings.simplefilter("ignore", ts.SolverWarning)
    started = time.process_time()
    result = ts.tomo.reconstruct(scan, out, rng=0, progress=False, **options)
    cpu = time.process_time() - started
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    depth, size, _ = result.volume.shape
    expected = image(size, 0.45 * size, HEAD) * 6 / size
    worst = max(error(result.volume[z], expected) for z in (0, depth // 2, depth - 1))
    return {"seconds": result.seconds, "cpu": cpu, "peak": peak, "error": worst, "passes": result.passes}


def job(shape, faulty, lost, options):
    with tempfile.TemporaryDirectory() as folder:
        write_scan(scan := Path(folder) / "scan.h5", *shape, faulty, lost)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(measure, scan, Path(folder) / "volume.zarr", options).result()


def main():
    run = Run("corrections", __doc__)
    shape = (32, 128, 180) if run.quick else (64, 1024, 750)
    found = [run.job(f"time-{i}", job, shape, *RUNS[name]) for i, name in enumerate(RUNS)]
    times = [
        [
            name,
            rounded(r["seconds"], 3),
            *(f"{r[key] / found[0][key]:.2f}" for key in ("seconds", "cpu")),
            str(r["passes"]),
            rounded(r["error"]),
        ]
        for name, r in zip(RUNS, found, strict=True)
    ]
    depths = (8, 16) if run.quick else (384, 1152)
    peaks = [run.job(f"memory-{depth}", job, (depth, 256, 180), True, 4, ASKED)["peak"] for depth in depths]
    memory = [
        [str(depth), f"{peak:.0f}", f"{peak / peaks[0]:.2f}"]
        for depth, peak in zip(depths, peaks, strict=True)
    ]
    title = "{} slices of {}² from {} views".format(*shape)
    run.publish(
        {
            "time": table([title, "seconds", "ratio", "ratio of CPU time", "products", "error"], times),
            "memory": table(["Slices of 256², every correction", "peak of the process, MB", "ratio"], memory),
        }
    )


if __name__ == "__main__":
    main()
