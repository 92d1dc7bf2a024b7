"""The mean flat or dark."""

from dataclasses import dataclass

import numpy as np

from ..geometry.domain import Array
from ..scan.frames import Frames
from .zingers import around, find_zingers

#: The fewest frames that are compared with each other, and the values that are worked on together.
_GROUP, _BLOCK_VALUES = 5, 1 << 19


@dataclass(frozen=True, eq=False)
class Field:
    """The mean over the values that are finite and no zingers, and the level of each frame."""

    mean: Array
    levels: Array
    zingers: int

    @classmethod
    def of(cls, frames: Frames, rows: range, despeckle: bool) -> "Field":
        count, shape = frames.shape[0], (len(rows), frames.shape[2])
        total, seen = np.zeros(shape, np.float32), np.zeros(shape, np.int32)
        (sums, valid), zingers = np.zeros((2, count)), 0
        for group in np.array_split(np.arange(count), max(1, count // _GROUP)):
            raw, near = frames.read(group, slice(rows.start, rows.stop)), around(np.arange(len(group)))
            step = max(1, _BLOCK_VALUES // (len(group) * shape[1]))
            for part in (slice(start, start + step) for start in range(0, len(rows), step)):
                block = raw[:, part].astype(np.float32)
                good = np.isfinite(block)
                block[~good] = 0
                if despeckle and len(group) > 1:
                    pixels = find_zingers(block, near, 0)
                    block[pixels], good[pixels], zingers = 0, False, zingers + len(pixels[0])
                total[part] += block.sum(axis=0)
                seen[part] += good.sum(axis=0)
                sums[group] += block.sum(axis=(1, 2), dtype=float)
                valid[group] += good.sum(axis=(1, 2))
        with np.errstate(invalid="ignore"):
            return cls(np.divide(total, seen, out=total), sums / np.maximum(valid, 1), zingers)
