import shutil

import dask
import h5py
import numpy as np
import pytest

import tsrgsvd_dask as ts
from tests.tomo.synthetic import Counts, codes, error, sinogram, stored
from tsrgsvd_dask.formats.hdf5 import Hdf5Source
from tsrgsvd_dask.tomo.volume import job
from tsrgsvd_dask.tomo.volume.slabs import SliceSolver

reconstruct = ts.tomo.reconstruct
pytestmark = pytest.mark.filterwarnings("ignore::tsrgsvd_dask.SolverWarning")
HALF_TURN = np.arange(90) * 2.0


def test_a_job_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.tomo.volume.pipeline.task_memory", lambda engine: 1 << 20)
    with pytest.raises(ts.InputError, match="--bin"):
        reconstruct(sinogram(HALF_TURN, 128, 50), angles=HALF_TURN)


def test_a_job_that_fits_is_not_held_to_the_memory_of_a_sketch(monkeypatch):
    monkeypatch.setattr("tsrgsvd_dask.tomo.volume.pipeline.task_memory", lambda engine: 20 << 20)
    assert reconstruct(sinogram(HALF_TURN, 128, 50), angles=HALF_TURN, lam=5).converged


def test_frames_are_read_once_whatever_the_number_of_slabs(tmp_path, monkeypatch):
    import hdf5plugin

    counts, read, frames = Counts(slices=16), Hdf5Source.read, []
    scan = counts.write_exchange(tmp_path / "scan.h5", chunks=(1, 16, 32), **hdf5plugin.Bitshuffle())

    def counting(source, *index):
        if source.path == "/exchange/data":
            frames.extend(range(40)[index[0]])
        return read(source, *index)

    monkeypatch.setattr(Hdf5Source, "read", counting)
    monkeypatch.setattr("tsrgsvd_dask.tomo.scan.frames.BATCH_BYTES", 7 * 13 * 32 * 2)
    result = reconstruct(scan, tmp_path / "vol.zarr", slices=slice(3, None))
    assert sorted(frames) == list(range(40))
    assert max(map(error, result.volume.compute(), counts.expected[3:])) < 0.1


class TestResuming:
    @pytest.fixture
    def interrupted(self, tmp_path, monkeypatch):
        """A run that failed at its fourth slab. Gives the slabs that are solved from then on."""
        Counts(slices=16).write_exchange(tmp_path / "scan.h5", chunks=(1, 16, 32))
        monkeypatch.chdir(tmp_path)
        solve, solved = SliceSolver.solve, []

        def failing(self, sinograms, start):
            solved.append(start)
            if len(solved) > 3:
                raise RuntimeError("power cut")
            return solve(self, sinograms, start)

        monkeypatch.setattr(SliceSolver, "solve", failing)
        monkeypatch.setitem(dask.config.config, "num_workers", 1)
        with pytest.raises(RuntimeError, match="power cut"):
            reconstruct("scan.h5", "vol.zarr", rng=0)
        assert not (tmp_path / "vol.zarr").exists()
        done, later = solved[:3], []
        monkeypatch.setattr(SliceSolver, "solve", lambda *args: later.append(args[2]) or solve(*args))
        return done, later

    def test_only_the_missing_slabs_are_done(self, interrupted, monkeypatch):
        done, later = interrupted
        with monkeypatch.context() as patch:
            patch.setattr(job, "survey", None)
            result = reconstruct("scan.h5", "vol.zarr", rng=0)
        assert sorted(done + later) == list(range(0, 16, 2))
        assert (result.resumed_slices, codes(result)) == (6, [])
        fresh = reconstruct("scan.h5", rng=0)
        assert (result.lam, result.center) == (fresh.lam, fresh.center)
        assert error(result.volume, fresh.volume) < 6e-3

    def test_a_lost_chunk_is_made_again(self, interrupted, tmp_path):
        done, later = interrupted
        (chunk,) = tmp_path.glob(f".vol.zarr*/new/0/c/{done[0]}")
        shutil.rmtree(chunk)
        assert reconstruct("scan.h5", "vol.zarr", rng=0).resumed_slices == 4
        assert done[0] in later

    @pytest.mark.parametrize("change", ["input", "settings"])
    def test_a_change_is_noticed(self, interrupted, tmp_path, change):
        if change == "input":
            with h5py.File("scan.h5", "a") as file:
                file["exchange/data"][3, 3, 3] += 1
        result = reconstruct("scan.h5", "vol.zarr", rng=0, lam=2 if change == "settings" else "auto")
        assert (len(interrupted[1]), result.resumed_slices, codes(result)) == (8, 0, ["restarted"])
        assert sorted(path.name for path in tmp_path.iterdir()) == ["scan.h5", "vol.zarr"]


def test_workers_give_the_same_volume_and_keep_nothing(tmp_path, client):
    import hdf5plugin

    hdf5plugin.register(force=True)  # netCDF4, which other tests import, offers a Blosc that h5py cannot use.
    counts = Counts(slices=5, columns=80, views=60)
    scan = counts.write_exchange(tmp_path / "scan.h5", chunks=(1, 5, 80), **hdf5plugin.Blosc())
    result = reconstruct(scan, tmp_path / "vol.zarr", rng=0, client=client)
    assert error(stored(tmp_path / "vol.zarr"), reconstruct(scan, rng=0).volume) < 1e-4
    assert error(result.volume, counts.expected) < 0.08
    assert not any(client.has_what().values())
