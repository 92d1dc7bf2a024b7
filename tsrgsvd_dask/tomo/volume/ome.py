"""What makes a store an OME-Zarr 0.5 image: its pyramid and its metadata. And its preview."""

import math

import numpy as np

from ...errors import require
from ...formats.access.source import Source
from ...formats.zarr_source import ZarrSource
from ...stores.staging import StagedGroup
from ...stores.targets import ArrayTarget
from ...stream.engine import Engine
from .settings import Settings

AXES = ("z", "y", "x")
#: The largest side of a chunk, of the coarsest level, and of a slice in the preview.
_TILE, _COARSEST, _PREVIEW_SIDE = 1024, 64, 768
#: Values in a chunk of a coarser level, where the slices are small.
_CHUNK_VALUES = 1 << 18


def create_level(group: StagedGroup, level: int, shape: tuple[int, ...]) -> ArrayTarget:
    tile = math.ceil(shape[1] / math.ceil(shape[1] / _TILE))
    chunks = (max(1, _CHUNK_VALUES // tile**2) if level else 1, tile, tile)
    return group.create_array(str(level), shape, np.float32, chunks, dimension_names=AXES)


def reader(level: ArrayTarget) -> Source:
    return ZarrSource(level.folder.location / level.path)


def finish(engine: Engine, group: StagedGroup, volume: ArrayTarget, settings: Settings) -> None:
    """Add levels that each halve every axis, the metadata, and the preview."""
    levels, engine.label = [volume], "building the pyramid"
    while max((finer := levels[-1]).shape) > _COARSEST:
        level = create_level(group, len(levels), tuple(math.ceil(size / 2) for size in finer.shape))
        parts = sorted({z for z, _, _ in level.missing()})
        engine.fetch(*[engine.work(_halve, finer, level, part) for part in parts])
        level.write_metadata()
        levels.append(level)
    group.root_attrs["ome"] = _multiscales(settings, [level.shape for level in levels])
    engine.fetch(engine.call(_write_preview, volume))


def _halve(finer: ArrayTarget, level: ArrayTarget, part: int) -> None:
    start, stop = part * level.chunks[0], min((part + 1) * level.chunks[0], level.shape[0])
    block = reader(finer).read(slice(2 * start, 2 * stop))
    for _ in AXES:  # A voxel that is left over stands for itself.
        total = block[::2].copy()
        total[: len(block) // 2] += block[1::2]
        total[: len(block) // 2] /= 2
        block = total.transpose(1, 2, 0)
    level.write((slice(start, stop),), block)


def _write_preview(volume: ArrayTarget) -> None:
    volume.folder.put("preview.png", _preview(reader(volume)))


def _multiscales(settings: Settings, shapes: list[tuple[int, ...]]) -> dict[str, object]:
    """The ``ome`` attribute. z counts from the detector's row 0, so parts of one scan line up in a viewer."""
    height, width = settings.rows_per_slice, settings.binning
    axes = [{"name": name, "type": "space"} for name in AXES]
    scale = [float(height), float(width), float(width)]
    if settings.voxel_size is not None:
        axes = [{**axis, "unit": "micrometer"} for axis in axes]
        scale = [float(f"{1000 * size:.12g}") for size in settings.voxel_size]
    shift = [(settings.slices[0] + (height - 1) / 2) * scale[0] / height, 0.0, 0.0]
    datasets, factors = [], np.ones(3)
    for level, shape in enumerate(shapes):
        transformations = [
            {"type": "scale", "scale": (factors * scale).tolist()},
            {"type": "translation", "translation": (shift + (factors - 1) / 2 * scale).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
        factors = factors * [2 if size > 1 else 1 for size in shape]
    image = {"name": "attenuation", "axes": axes, "datasets": datasets, "type": "mean"}
    return {"version": "0.5", "multiscales": [image]}


def _preview(volume: Source) -> bytes:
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
