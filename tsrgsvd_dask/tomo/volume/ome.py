"""What makes a store an OME-Zarr 0.5 image, and its preview."""

import numpy as np

from ...errors import require
from ...formats.access.source import Source
from .settings import Settings

AXES = ("z", "y", "x")
_PREVIEW_SIDE = 768


def multiscales(settings: Settings) -> dict[str, object]:
    """The ``ome`` attribute. z counts from the detector's row 0, so parts of one scan line up in a viewer."""
    height, width = settings.rows_per_slice, settings.binning
    axes = [{"name": name, "type": "space"} for name in AXES]
    scale = [float(height), float(width), float(width)]
    if settings.voxel_size is not None:
        axes = [{**axis, "unit": "micrometer"} for axis in axes]
        scale = [float(f"{1000 * size:.12g}") for size in settings.voxel_size]
    shift = [(settings.slices[0] + (height - 1) / 2) * scale[0] / height, 0.0, 0.0]
    transformations = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
    datasets = [{"path": "0", "coordinateTransformations": transformations}]
    return {"version": "0.5", "multiscales": [{"name": "attenuation", "axes": axes, "datasets": datasets}]}


def preview(volume: Source) -> bytes:
    """A PNG of up to three slices side by side, on one grey scale."""
    depth, size = volume.shape[:2]
    step = -(-size // _PREVIEW_SIDE)
    side = size // step
    tiles = []
    for index in sorted({depth * quarter // 4 for quarter in (1, 2, 3)}):
        image = volume.read(slice(index, index + 1))[0, : side * step, : side * step]
        tiles.append(image.reshape(side, step, side, step).mean(axis=(1, 3)))
    picture = np.hstack(tiles)
    low, high = np.quantile(picture, [0.001, 0.999])
    grey = np.clip((picture - low) / ((high - low) or 1), 0, 1) * 255
    zoom = max(1, 256 // side)
    enlarged = grey.round().astype(np.uint8).repeat(zoom, axis=0).repeat(zoom, axis=1)
    return bytes(require("imagecodecs", "tomo").png_encode(enlarged))
