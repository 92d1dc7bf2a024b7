"""How much of the circle the angles of a scan cover."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .beams import Floats


def sweep(angles: Floats) -> NDArray[np.intp]:
    """The order of the views around the circle, from the end of their widest gap."""
    order = np.argsort(angles % 360, kind="stable")
    ordered = angles[order] % 360
    return np.roll(order, -1 - int(np.argmax(np.diff(ordered, append=ordered[0] + 360))))


@dataclass(frozen=True, eq=False)
class Arc:
    """The distinct angles of a scan, ascending from the end of their widest gap, and a view for each."""

    angles: Floats
    views: np.ndarray

    @classmethod
    def of(cls, angles: Floats) -> "Arc":
        distinct, views = np.unique(np.round(angles % 360, 3) % 360, return_index=True)
        first = int(np.argmax(np.diff(distinct, append=distinct[0] + 360))) + 1
        distinct[:first] += 360
        return cls(np.roll(distinct, -first), np.roll(views, -first))

    @property
    def span(self) -> float:
        return float(self.angles[-1] - self.angles[0])

    def covers(self, degrees: float) -> bool:
        """Whether the arc is that long, but for a gap like those between its views."""
        return self.span + max(2.5 * self.span / max(len(self.angles) - 1, 1), 2.0) >= degrees

    def sample(self, sinogram: np.ndarray, angles: Floats) -> np.ndarray:
        """Views at other angles, along the line through the two nearest views."""
        upper = np.clip(np.searchsorted(self.angles, angles), 1, len(self.angles) - 1)
        share = (angles - self.angles[upper - 1]) / (self.angles[upper] - self.angles[upper - 1])
        # Far beyond two close views, that line would be mostly noise.
        share = np.clip(share, -1.5, 2.5)[:, None]
        return (1 - share) * sinogram[self.views[upper - 1]] + share * sinogram[self.views[upper]]
