"""Tomography: time, memory and quality.

The simulated scans are exact line integrals of ellipses, so no method is favoured by its own discretisation.

- **Time.** 64 slices of 512² from 360 views with 1% noise, on one core, the centre and λ included. ASTRA's
  CPU CGLS is stopped by the true image: at our error, or at its own best if it never gets there.
- **Memory.** Poisson counts in Data Exchange, one frame to a chunk. The volumes are 512² from 360 views, on
  two workers of 600 MB. The single slice is 2048² from 1,500 views, and its figure is the whole command's.
- **λ.** Two phantoms of 128², in full, 30-view and 120° scans, with noise of 0.3%, 1% and 5%. Back-projection
  is the better of the ramp and the Hann filter.
- **Measured scans**, if `TSRGSVD_TEST_DATA` has them: one slice of TomoPy's `tooth.h5`, where the error is
  that of predicting the views in between; and the 60° fan beam of the Helsinki Tomography Challenge 2022, an
  acrylic disc with eight holes, segmented by Otsu's threshold.

The run needs Linux and about 7 minutes.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask
import h5py
import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

import tsrgsvd_dask as ts
from tests.tomo import synthetic
from tests.tomo.synthetic import BLOBS, HEAD, error, filtered_back_projection, noisy, sinogram
from tsrgsvd_dask.stream.cluster import connect

from .reporting import Run, rounded, table

PENALTIES = {"`d1`": {}, "`tv`, x ≥ 0": {"reg": "tv", "bounds": (0, None)}}


def speed(folder, n, count):
    import astra

    angles, radii = np.arange(360) * 0.5, np.linspace(200 / 512 * n, n / 2, count)
    views = [noisy(sinogram(angles, n, r, ellipses=HEAD), 0.01, z) for z, r in enumerate(radii)]
    np.save(folder / "scan.npy", np.stack(views, axis=1).astype(np.float32))
    with dask.config.set(num_workers=1), threadpool_limits(1):
        result = ts.tomo.reconstruct(folder / "scan.npy", folder / "volume.zarr", angles=angles, rng=0)
    assert result.converged

    z, grid = count // 2, astra.create_vol_geom(n, n)
    beam = astra.create_proj_geom("parallel", 1.0, n, np.radians(angles))
    disc = np.hypot(*(np.indices((n, n)) - (n - 1) / 2)) <= n / 2
    expected = synthetic.image(n, radii[z], HEAD)
    target, image = error(result.volume[z], expected), astra.data2d.create("-vol", grid, 0)
    config = astra.astra_dict("CGLS")
    config.update(ProjectorId=astra.create_projector("linear", beam, grid), ReconstructionDataId=image)
    config["ProjectionDataId"] = astra.data2d.create("-sino", beam, views[z])
    algorithm, seconds, steps = astra.algorithm.create(config), 0.0, []
    while not steps or (target < steps[-1][0] and steps[-1] == min(steps)):
        started = time.perf_counter()
        astra.algorithm.run(algorithm, 1)
        seconds += time.perf_counter() - started
        steps.append((error(astra.data2d.get(image) * disc, expected), seconds))
    return {"ours": (result.seconds / count, target), "peer": min(steps)[::-1]}


def write_scan(path, slices, n, views):
    """Poisson counts in Data Exchange, one frame to a chunk, as detectors write them."""
    angles, rng = np.arange(views) * 180 / views, np.random.default_rng(0)
    transmission = np.exp(-4 / n * sinogram(angles, n, 0.48 * n, n / 2 + 1.3, HEAD))
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (views, slices, n), np.uint16, chunks=(1, slices, n))
        for view, line in enumerate(transmission):
            data[view] = 100 + rng.poisson(4000 * line, (slices, n))
        file["exchange/data_white"] = np.full((1, slices, n), 4100, np.uint16)
        file["exchange/data_dark"] = np.full((1, slices, n), 100, np.uint16)
        file["exchange/theta"] = angles


def peak_memory():
    """Of this process, in MB (Linux). Unlike getrusage, this does not count what its parent held."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def volume(folder, slices, n):
    write_scan(folder / "scan.h5", slices, n, 360)
    with connect(workers=2, memory_limit="600MB") as client:
        workers = set(client.nthreads())
        result = ts.tomo.reconstruct(folder / "scan.h5", folder / f"{slices}.zarr", rng=0, client=client)
        peak = client.run(peak_memory)
    assert result.converged and set(peak) == workers, "not converged, or a worker was restarted"
    return {"seconds": result.seconds, "peak": max(peak.values())}


def one_slice(folder, n):
    write_scan(folder / "scan.h5", 1, n, n * 1500 // 2048)
    code = (
        "import sys; from benchmarks.tomography import peak_memory; from tsrgsvd_dask.cli import run; "
        "run(sys.argv[1:]); print(peak_memory())"
    )
    command = ["reconstruct", folder / "scan.h5", "-o", folder / "slice.zarr"]
    started, done = time.perf_counter(), subprocess.check_output([sys.executable, "-c", code, *command])
    return {"seconds": time.perf_counter() - started, "peak": float(done.split()[-1])}


def quality(n):
    rows = []
    for angles in (np.arange(n) * 180 / n, np.arange(30) * 6.0, np.arange(n * 2 // 3) * 180 / n):
        for ellipses, noise in ((each, noise) for each in (HEAD, BLOBS) for noise in (0.003, 0.01, 0.05)):
            expected = synthetic.image(n, 0.47 * n, ellipses)
            views = noisy(sinogram(angles, n, 0.47 * n, ellipses=ellipses), noise)
            options = {"angles": angles, "center": (n - 1) / 2, "rng": 0}
            result = ts.tomo.reconstruct(views, **options)
            assert result.converged
            ours = best = error(result.volume[0], expected)
            for step in (2**0.5, 2**-0.5):  # Downhill from the chosen λ, while that gains 0.2%.
                for lam in result.lam * step ** np.arange(1, 30):
                    trial = error(ts.tomo.reconstruct(views, **options, lam=lam).volume[0], expected)
                    gained, best = trial < 0.998 * best, min(best, trial)
                    if not gained:
                        break
            images = (filtered_back_projection(views, angles, (n - 1) / 2, n, w) for w in (None, "hann"))
            rows.append((ours / best, ours / min(error(image, expected) for image in images)))
    return {"worst": np.reshape(rows, (3, -1, 2)).max(axis=1)}


def tooth(path, every, penalty):
    with h5py.File(path) as file:
        data, flats, darks, angles = (
            file["exchange"][name][:] for name in ("data", "data_white", "data_dark", "theta")
        )
    options, held = (
        {"flats": flats, "darks": darks, "slices": "0:1", "rng": 0},
        slice(every // 2, None, every),
    )
    result = ts.tomo.reconstruct(data[::every], angles=angles[::every], **options, **penalty)
    views = -np.log((data - darks.mean(axis=0)) / (flats.mean(axis=0) - darks.mean(axis=0)))
    A = ts.tomo.parallel_beam(640, angles[held], 640, center=result.center, dtype=np.float32)
    return {"seconds": result.seconds, "error": error(A @ result.volume[0].ravel(), views[held, 0].ravel())}


def helsinki(path, binning, penalty):
    fan = {"source_distance": 410.66, "detector_distance": 553.74, "pixel_size": 0.2, "source_below": True}
    views, angles = f"{path}:CtDataLimited.sinogram", f"{path}:CtDataLimited.parameters.angles"
    result = ts.tomo.reconstruct(views, angles=angles, binning=binning, rng=0, **fan, **penalty)
    values = np.sort(result.volume, axis=None).astype(float)
    below = np.arange(1, len(values))
    between = np.cumsum(values - values.mean())[:-1] ** 2 / (below * below[::-1])
    solid = result.volume[0] > values[between.argmax()]
    disc = ndimage.binary_fill_holes(solid)
    holes = np.count_nonzero(np.bincount(ndimage.label(disc & ~solid)[0].ravel())[1:] > disc.size / 2000)
    short, long = np.linalg.eigvalsh(np.cov(np.nonzero(disc))) ** 0.5
    return {"seconds": result.seconds, "holes": holes, "axes": long / short}


def simulated(run, folder):
    n, large, depths = (64, 256, (8, 80)) if run.quick else (512, 2048, (205, 2048))
    r = run.job("speed", speed, folder, n, n // 8)
    rows = [
        [name, *map(rounded, (seconds, r["peer"][0] / seconds, miss))]
        for name, (seconds, miss) in (("ASTRA's CGLS", r["peer"]), ("tsrgsvd", r["ours"]))
    ]
    sections = {"speed": table(["Method", "Slice, s", "Times as fast", "Error"], rows)}

    jobs = {f"{z:,} slices of {n}²": run.job(f"volume-{z}", volume, folder, z, n) for z in depths}
    jobs[f"One slice of {large}²"] = run.job("slice", one_slice, folder, large)
    rows = [[name, rounded(r["seconds"]), rounded(r["peak"], 3)] for name, r in jobs.items()]
    sections["memory"] = table(["Volume", "Time, s", "Peak, MB"], rows)

    worst = run.job("quality", quality, 32 if run.quick else 128)["worst"]
    names = "Full", "30 views", "120°"
    rows = [[name, *(rounded(value, 3) for value in row)] for name, row in zip(names, worst, strict=True)]
    header = ["Scan", "Worst error over the best λ's", "Worst error over back-projection's"]
    return sections | {"quality": table(header, rows)}


def measured(run, folder):
    teeth, discs = [], []
    for index, (name, penalty) in enumerate(PENALTIES.items()):
        runs = [run.job(f"tooth-{index}-{k}", tooth, folder / "tooth.h5", k, penalty) for k in (4, 8)]
        teeth.append([name, *(rounded(r[key]) for r in runs for key in ("error", "seconds"))])
        path = folder / "htc2022_ta_sparse_example.mat"
        r = run.job(f"helsinki-{index}", helsinki, path, 4 if run.quick else 1, penalty)
        discs.append([name, rounded(r["axes"], 3), str(r["holes"]), rounded(r["seconds"])])
    return {
        "tooth": table(["Tooth", "Error, every 4th view", "Time, s", "Every 8th", "Time, s"], teeth),
        "helsinki": table(["Helsinki", "Long axis over short", "Separate holes", "Time, s"], discs),
    }


def main():
    run = Run("tomography", __doc__)
    warnings.simplefilter("ignore", ts.SolverWarning)
    with tempfile.TemporaryDirectory() as folder:
        sections = simulated(run, Path(folder))
    if data := os.environ.get("TSRGSVD_TEST_DATA"):
        sections |= measured(run, Path(data, "measured"))
    run.publish(sections)


if __name__ == "__main__":
    main()
