"""The mean flat or dark."""

from dataclasses import dataclass

import numpy as np

from ..geometry.domain import Array
from ..scan.frames import Frames
from .zingers import around, find_zingers


@dataclass(frozen=True, eq=False)
class Field:
    """The mean over the values that are finite and no zingers, and the level of each frame."""

    mean: Array
    levels: Array
    zingers: int

    @classmethod
    def of(cls, frames: Frames, rows: range, despeckle: bool) -> "Field":
        count, shape = frames.shape[0], (len(rows), frames.shape[2])
        total, seen, levels, zingers = np.zeros(shape), np.zeros(shape, np.int32), [], 0
        for group in np.array_split(np.arange(count), max(1, count // max(3, frames.batch(len(rows)) // 8))):
            block = frames.read(group, slice(rows.start, rows.stop)).astype(np.float32)
            block[~np.isfinite(block)] = np.nan
            if despeckle and len(group) > 1:
                pixels = find_zingers(block, around(np.arange(len(group))), 0)
                block[pixels], zingers = np.nan, zingers + len(pixels[0])
            for frame in block:
                valid, values = ~np.isnan(frame), np.nan_to_num(frame)
                total += values
                seen += valid
                levels.append(values.sum(dtype=float) / max(np.count_nonzero(valid), 1))
        return cls((total / np.where(seen, seen, np.nan)).astype(np.float32), np.array(levels), zingers)
