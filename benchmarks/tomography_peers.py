"""Tomography against Algotom and svmbir.

**A full scan.** The head phantom at 2048² from 1,500 views, as exact line integrals with 0.2% noise. The
package runs with its defaults from a `.npy` file to a Zarr store, on all cores. The first slice is a whole
run on one slice, with the centre and λ. A further slice is the extra time of a run on nine, divided by eight.
With dead pixels, three columns of each slice are masked, others in each. Algotom's CPU filtered
back-projection runs on all cores too, compiled beforehand, on an array in memory and with the true centre;
its error is the lower of those with and without the Hann window. Its time is the least steady figure here: it
has ranged from 8 to 15 s on this type of machine.

**Few views.** One slice of TomoPy's `tooth.h5` from every fourth view, on one core. The error is that of
predicting the views in between, each method with its own projector. The package runs with
`--reg tv --bounds 0:`. svmbir has positivity and its system matrix already cached, and a `sharpness` of 2,
which halves the error of its default. This part needs `TSRGSVD_TEST_DATA`.
"""

import os
import tempfile
import time
import warnings
from pathlib import Path

import dask
import h5py
import numpy as np
from threadpoolctl import threadpool_limits

import tsrgsvd_dask as ts
from benchmarks.reporting import Run, rounded, table
from tests.tomo.synthetic import HEAD, error, noisy, sinogram

FURTHER, SHARPNESS = 8, 2.0


def timed(function, *arguments, **options):
    started = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - started, result


def phantom(n, radius):
    """The mean of four points in each pixel."""
    axis = (((np.arange(2 * n) + 0.5) / 2 - n / 2) / radius).astype(np.float32)
    total = np.zeros((2 * n, 2 * n), np.float32)
    for x, y, a, b, turn, value in HEAD:
        cos, sin = float(np.cos(np.radians(turn))), float(np.sin(np.radians(turn)))
        u, v = axis - x, -axis[:, None] - y
        total[((u * cos + v * sin) / a) ** 2 + ((v * cos - u * sin) / b) ** 2 <= 1] += value
    return total.reshape(n, 2, n, 2).mean(axis=(1, 3))


def full_scan(n, views):
    from algotom.rec.reconstruction import fbp_reconstruction

    angles, center = np.arange(views) * 180 / views, (n - 1) / 2
    exact, expected = sinogram(angles, n, 0.48 * n, center, HEAD), phantom(n, 0.48 * n)
    scan = np.stack([noisy(exact, 0.002, z).astype(np.float32) for z in range(1 + FURTHER)], axis=1)
    dead = scan.copy()
    for z in range(1 + FURTHER):
        dead[:, z, np.random.default_rng(z).choice(np.arange(n // 8, n - n // 8), 3, replace=False)] = np.nan

    found = {}
    with tempfile.TemporaryDirectory() as name:
        for label, frames in (("clean", scan), ("dead", dead)):
            seconds = []
            for depth in (1, 1 + FURTHER):
                np.save(source := Path(name, f"{label}{depth}.npy"), frames[:, :depth])
                took, result = timed(
                    ts.tomo.reconstruct, source, source.with_suffix(".zarr"), angles=angles, rng=0
                )
                assert result.converged
                seconds.append(took)
            found[label] = seconds[0], (seconds[1] - seconds[0]) / FURTHER, error(result.volume[1], expected)

    def back_project(views, window):
        middle, options = (
            (views.shape[1] - 1) / 2,
            {"apply_log": False, "gpu": False, "ncore": os.cpu_count()},
        )
        return fbp_reconstruction(views, middle, np.radians(angles), filter_name=window, **options)

    back_project(scan[:, 1, :32].copy(), None)
    runs = [timed(back_project, scan[:, 1].copy(), window) for window in (None, "hann")]
    return found | {"peer": (min(took for took, _ in runs), min(error(image, expected) for _, image in runs))}


def few_views(path, binning):
    import svmbir

    with h5py.File(path) as file:
        data, flats, darks, angles = (
            file["exchange"][k][:] for k in ("data", "data_white", "data_dark", "theta")
        )
    views = -np.log((data - darks.mean(axis=0)) / (flats.mean(axis=0) - darks.mean(axis=0)))[:, 0]
    views = views.reshape(len(views), -1, binning).mean(axis=2)
    n, used, held = views.shape[1], slice(0, None, 4), slice(2, None, 4)
    options = {"angles": angles[used], "log": False, "reg": "tv", "bounds": (0, None)}
    with dask.config.set(num_workers=1), threadpool_limits(1), tempfile.TemporaryDirectory() as cache:
        search, result = timed(ts.tomo.reconstruct, views[used], **options)
        options |= {"center": result.center, "lam": result.lam}
        known, result = timed(ts.tomo.reconstruct, views[used], **options)
        quick, rough = timed(ts.tomo.reconstruct, views[used], **options, rtol=0.2)
        assert result.converged and rough.converged
        projector = ts.tomo.parallel_projector(n, angles[held], n, center=result.center)

        peer = {
            "center_offset": result.center - (n - 1) / 2,
            "num_threads": 1,
            "verbose": 0,
            "svmbir_lib_path": cache,
        }
        svmbir.recon(views[used, None], np.radians(angles[used]), max_iterations=1, **peer)
        theirs, image = timed(
            svmbir.recon, views[used, None], np.radians(angles[used]), sharpness=SHARPNESS, **peer
        )
        projected = svmbir.project(image, np.radians(angles[held]), n, **peer)[:, 0]
    return {
        "ours": (search, known, error(projector @ result.volume.ravel(), views[held].ravel())),
        "rough": (quick, error(projector @ rough.volume.ravel(), views[held].ravel())),
        "peer": (theirs, error(projected, views[held])),
    }


def main():
    run, sections = Run("tomography_peers", __doc__), {}
    warnings.simplefilter("ignore", ts.SolverWarning)
    found = run.job("full", full_scan, *((256, 188) if run.quick else (2048, 1500)))
    peer, peer_error = found["peer"]
    rows = [["Algotom's FBP", rounded(peer), rounded(peer), "1", rounded(peer_error)]]
    for label, key in (("tsrgsvd", "clean"), ("tsrgsvd, dead pixels", "dead")):
        first, further, ours = found[key]
        rows.append([label, *map(rounded, (first, further, peer / further, ours))])
    sections["full"] = table(
        ["Full scan", "First slice, s", "Further slice, s", "Times as fast", "Error"], rows
    )

    if data := os.environ.get("TSRGSVD_TEST_DATA"):
        found = run.job("few", few_views, Path(data, "measured", "tooth.h5"), 8 if run.quick else 1)
        (search, known, ours), (peer, peer_error) = found["ours"], found["peer"]
        quick, rough = found["rough"]
        rows = [
            ["svmbir", rounded(peer), "1", rounded(peer_error)],
            ["tsrgsvd, λ given", *map(rounded, (known, peer / known, ours))],
            ["tsrgsvd, λ given, `--rtol 0.2`", *map(rounded, (quick, peer / quick, rough))],
            ["tsrgsvd, with the centre and λ", *map(rounded, (search, peer / search, ours))],
        ]
        sections["few"] = table(["Few views", "Slice, s", "Times as fast", "Error"], rows)
    run.publish(sections)


if __name__ == "__main__":
    main()
