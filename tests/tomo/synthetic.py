"""Scans of ellipses from their exact line integrals, which share no discretisation with any projector."""

import h5py
import numpy as np
import zarr

from tsrgsvd_dask.tomo.phantoms import HEAD_ELLIPSES

#: Soft tissue with inclusions, with no symmetry, so that a flipped or turned image is far off.
BLOBS = (
    (0.05, -0.03, 0.8, 0.65, 25.0, 0.5),
    (0.35, 0.2, 0.22, 0.14, -30.0, 0.5),
    (-0.3, -0.25, 0.18, 0.25, 10.0, -0.3),
    (-0.1, 0.35, 0.08, 0.08, 0.0, 0.4),
)
HEAD = HEAD_ELLIPSES
_SAMPLES = 4


def sinogram(angles, columns, radius, center=None, ellipses=BLOBS, source_distance=np.inf):
    """Integrals averaged over each detector pixel. The ellipses' unit length is ``radius`` pixels."""
    center = (columns - 1) / 2 if center is None else center
    u = (np.arange(columns * _SAMPLES) + 0.5) / _SAMPLES - 0.5 - center
    tilt = np.arctan(u / source_distance)
    s, theta = u * np.cos(tilt) / radius, np.radians(angles)[:, None] + tilt
    total = 0
    for x, y, a, b, turn, value in ellipses:
        width = (a * np.cos(theta - np.radians(turn))) ** 2 + (b * np.sin(theta - np.radians(turn))) ** 2
        inside = np.maximum(width - (s - x * np.cos(theta) - y * np.sin(theta)) ** 2, 0)
        total = total + 2 * radius * value * a * b * np.sqrt(inside) / width
    return total.reshape(len(angles), columns, _SAMPLES).mean(axis=2)


def image(n, radius, ellipses=BLOBS):
    """The mean of the ellipses over each pixel."""
    axis = ((np.arange(n * _SAMPLES) + 0.5) / _SAMPLES - n / 2) / radius
    points = axis - 1j * axis[:, None]
    total = 0
    for x, y, a, b, turn, value in ellipses:
        local = (points - complex(x, y)) * np.exp(-1j * np.radians(turn))
        total = total + value * (np.hypot(local.real / a, local.imag / b) <= 1)
    return total.reshape(n, _SAMPLES, n, _SAMPLES).mean(axis=(1, 3))


def noisy(values, level, seed=0):
    scale = level * np.sqrt(np.mean(values**2))
    return values + scale * np.random.default_rng(seed).standard_normal(values.shape)


def error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def filtered_back_projection(views, angles, center, n, window=None):
    """With the band-limited ramp filter and linear interpolation. The angles are evenly spaced."""
    size = 4 * views.shape[1]
    lags = np.fft.fftfreq(size, 1 / size)
    ramp = np.fft.rfft(np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.where(lags, lags, 1)) ** 2)).real
    if window == "hann":
        ramp *= np.cos(np.pi * np.fft.rfftfreq(size)) ** 2
    filtered = np.fft.irfft(np.fft.rfft(views, size) * ramp, size)
    x = np.arange(n) - (n - 1) / 2
    total = np.zeros((n, n))
    for view, theta in zip(filtered, np.radians(angles), strict=True):
        total += np.interp(x * np.cos(theta) - x[:, None] * np.sin(theta) + center, lags, view, period=size)
    return total * np.radians(abs(angles[1] - angles[0])) * (np.hypot(x, x[:, None]) <= n / 2)


class Counts:
    """A scan as a detector gives it. Slice z holds ``expected[z]``, a multiple of one image."""

    def __init__(self, slices=3, columns=32, views=40, center=None, seed=0):
        rng = np.random.default_rng(seed)
        self.angles = np.arange(views) * 180 / views
        radius = 0.45 * columns
        density = np.linspace(2, 3, slices)[:, None] / columns
        integrals = sinogram(self.angles, columns, radius, center)[:, None] * density
        self.expected = image(columns, radius) * density[..., None]
        beam = rng.uniform(30000, 40000, (slices, columns))
        self.data = (rng.poisson(beam * np.exp(-integrals)) + 500).astype(np.uint16)
        self.flats = (rng.poisson(beam, (32, slices, columns)) + 500).astype(np.uint16)
        self.darks = np.full((2, slices, columns), 500, np.uint16)

    @property
    def parts(self):
        return {"flats": self.flats, "darks": self.darks, "angles": self.angles}

    def write_exchange(self, path, theta="default", units="degrees", **storage):
        with h5py.File(path, "w") as file:
            file.create_dataset("exchange/data", data=self.data, **storage)
            file["exchange/data_white"], file["exchange/data_dark"] = self.flats, self.darks
            if theta is not None:
                file["exchange/theta"] = self.angles if isinstance(theta, str) else theta
                if units:
                    file["exchange/theta"].attrs["units"] = units
        return path


def codes(result):
    return [notice.code for notice in result.warnings]


def stored(path):
    return zarr.open_array(path / "0", mode="r")[:]
