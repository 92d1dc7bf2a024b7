"""The choices behind a reconstruction, checked once."""

import math
import re
from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from ..geometry.beams import finite_number, positive_integer, positive_number
from ..geometry.rays import magnification
from ..scan.conventions import MILLIMETRES
from ..scan.frames import Scan

REGULARIZERS = ("d1", "identity")
_RULES = ("auto", "gcv", "lcurve")


@dataclass(frozen=True)
class Settings:
    """JSON values only. Positions count unbinned detector pixels, and lengths are in millimetres."""

    slices: tuple[int, int]
    center: float | None
    size: int | None
    binning: int
    log: bool | None
    remove_stripes: bool
    pixel_size: tuple[float, float] | None
    source_distance: float | None
    detector_distance: float | None
    source_below: bool
    reg: str
    lam: float | str
    rtol: float

    @classmethod
    def checked(cls, scan: Scan, **given: Any) -> "Settings":
        _, rows, columns = scan.projections.shape
        binning = given["binning"] = positive_integer("binning", given["binning"])
        start, stop = _slices(given["slices"], rows)
        if columns // binning < 4:
            raise InputError(f"{columns} detector columns, binned by {binning}, are too few to reconstruct")
        given["slices"] = (start, stop - (stop - start) % min(binning, stop - start))
        given["center"] = _center(given["center"], columns)
        if given["size"] is not None:
            given["size"] = positive_integer("size", given["size"])
        for name in ("log", "remove_stripes", "source_below"):
            if given[name] not in (True, False, None):
                raise InputError(f"{name} must be True or False, not {given[name]!r}")
        width = _length("the pixel size", given["pixel_size"])
        given["pixel_size"] = scan.pixel_size if width is None else (width, width)
        for name in ("source_distance", "detector_distance"):
            given[name] = _length(f"the {name.replace('_', ' ')}", given[name])
        if given["reg"] not in REGULARIZERS:
            raise InputError(f"reg must be one of {', '.join(REGULARIZERS)}, not {given['reg']!r}")
        if not isinstance(given["lam"], str):
            given["lam"] = positive_number("lam", given["lam"])
        elif given["lam"] not in _RULES:
            raise InputError(
                f"for a scan, lam must be a number or one of {', '.join(_RULES)}, not {given['lam']!r}"
            )
        given["rtol"] = positive_number("rtol", given["rtol"])
        settings = cls(**given)
        settings._check_fan()
        return settings

    def _check_fan(self) -> None:
        if self.source_distance is None and self.detector_distance is None and not self.source_below:
            return
        if self.source_distance is None or self.detector_distance is None or self.pixel_size is None:
            raise InputError("a fan beam needs the source distance, the detector distance and the pixel size")
        magnification(self.source_distance, self.detector_distance)

    @property
    def rows_per_slice(self) -> int:
        """A single sinogram can be binned across the detector only."""
        return min(self.binning, self.slices[1] - self.slices[0])

    @property
    def depth(self) -> int:
        return (self.slices[1] - self.slices[0]) // self.rows_per_slice

    @property
    def voxel_size(self) -> tuple[float, float, float] | None:
        """Along z, y and x, at the axis."""
        if self.pixel_size is None:
            return None
        zoom = (self.detector_distance or 1.0) / (self.source_distance or 1.0)
        width = self.pixel_size[1] * self.binning / zoom
        return self.pixel_size[0] * self.rows_per_slice / zoom, width, width

    @property
    def source_pixels(self) -> float:
        """The source distance as `Geometry` takes it."""
        if self.source_distance is None or self.voxel_size is None:
            return math.inf
        return self.source_distance / self.voxel_size[2] * (-1 if self.source_below else 1)

    def binned(self, column: float) -> float:
        return (column + 0.5) / self.binning - 0.5

    def unbinned(self, column: float) -> float:
        return (column + 0.5) * self.binning - 0.5


def _slices(given: object, rows: int) -> tuple[int, int]:
    if given is None:
        return 0, rows
    if isinstance(given, str) and (match := re.fullmatch(r"(-?[0-9]+)?:(-?[0-9]+)?", given.strip())):
        given = slice(*(None if end is None else int(end) for end in match.groups()))
    if not isinstance(given, slice | range) or given.step not in (None, 1):
        raise InputError(f"slices must be a range of detector rows such as 100:110, not {given!r}")
    ends = [end if end is None else finite_number("slices", end) for end in (given.start, given.stop)]
    start, stop = (
        default if end is None else int(end) + rows * (end < 0)
        for end, default in zip(ends, (0, rows), strict=True)
    )
    if not 0 <= start < stop <= rows:
        raise InputError(f"the slices {start}:{stop} are empty or outside the detector's rows, 0:{rows}")
    return start, stop


def _center(given: object, columns: int) -> float | None:
    if given is None or (isinstance(given, str) and given == "auto"):
        return None
    if not 0 <= (center := finite_number("center", given)) <= columns - 1:
        raise InputError(f"the centre {center:g} is outside the detector's columns, 0 to {columns - 1}")
    return center


def _length(name: str, given: object) -> float | None:
    """Millimetres, from a number or from text such as ``0.65um``."""
    if not isinstance(given, str):
        return None if given is None else positive_number(name, given)
    match = re.fullmatch(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?) *(\w*)", given.strip().lower())
    if match is None or (match[2] or "mm") not in MILLIMETRES:
        raise InputError(f"{name} must be a length such as 0.2mm or 0.65um, not {given!r}")
    return positive_number(name, float(match[1]) * MILLIMETRES[match[2] or "mm"])
