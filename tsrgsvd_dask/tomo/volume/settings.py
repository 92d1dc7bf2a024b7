"""The choices behind a reconstruction, checked once."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ..correct.warp import paganin_length
from ..geometry.beams import finite_number, positive_integer, positive_number
from ..geometry.rays import magnification
from ..scan.conventions import MILLIMETRES
from ..scan.frames import Frames, Scan

REGULARIZERS = ("d1", "identity", "tv")
#: What is corrected unasked, and may be switched off.
CORRECTIONS = (
    "zingers",
    "lost-views",
    "stray-views",
    "drift",
    "exposure",
    "shifts",
    "tilt",
    "gaps",
    "order",
    "outline",
)
_RULES = ("auto", "gcv", "lcurve")


@dataclass(frozen=True)
class Settings:
    """JSON values only. Positions count unbinned detector pixels, and lengths are in millimetres."""

    slices: tuple[int, int]
    columns: tuple[int, int]
    exclude: tuple[int, ...]
    center: float | None
    tilt: float | None
    size: int | None
    binning: int
    log: bool | None
    remove_stripes: bool
    no_correct: tuple[str, ...]
    beam_hardening: tuple[float, ...]
    delta_beta: float | None
    energy: float | None
    propagation: float | None
    pixel_size: tuple[float, float] | None
    source_distance: float | None
    detector_distance: float | None
    source_below: bool
    reg: str
    bounds: tuple[float | None, float | None] | None
    lam: float | str
    rtol: float

    @classmethod
    def checked(cls, scan: Scan, **given: Any) -> "Settings":
        views, rows, columns = scan.projections.shape
        binning = given["binning"] = positive_integer("binning", given["binning"])
        start, stop = _span("slices", "rows", given["slices"], rows)
        first, last = given["columns"] = _span("columns", "columns", given["columns"], columns)
        given["exclude"] = _views(given["exclude"], views)
        if (last - first) // binning < 4:
            raise InputError(
                f"{last - first} detector columns, binned by {binning}, are too few to reconstruct"
            )
        given["slices"] = (start, stop - (stop - start) % min(binning, stop - start))
        given["center"] = _center(given["center"], first, last)
        given["tilt"] = _tilt(given["tilt"])
        given["beam_hardening"] = _coefficients(given["beam_hardening"])
        for name in ("delta_beta", "energy"):
            given[name] = None if given[name] is None else positive_number(name, given[name])
        if given["size"] is not None:
            given["size"] = positive_integer("size", given["size"])
        for name in ("log", "remove_stripes", "source_below"):
            if given[name] not in (True, False, None):
                raise InputError(f"{name} must be True or False, not {given[name]!r}")
        width = _length("the pixel size", given["pixel_size"])
        given["pixel_size"] = scan.pixel_size if width is None else (width, width)
        for name in ("source_distance", "detector_distance", "propagation"):
            given[name] = _length(f"the {name.replace('_', ' ')}", given[name])
        if given["reg"] not in REGULARIZERS:
            raise InputError(f"reg must be one of {', '.join(REGULARIZERS)}, not {given['reg']!r}")
        given["bounds"] = _bounds(given["bounds"])
        if not isinstance(given["lam"], str):
            given["lam"] = positive_number("lam", given["lam"])
        elif given["lam"] not in _RULES:
            raise InputError(
                f"for a scan, lam must be a number or one of {', '.join(_RULES)}, not {given['lam']!r}"
            )
        elif given["reg"] == "tv" and given["lam"] != "auto":
            raise InputError(f"with total variation, lam must be a number or auto, not {given['lam']!r}")
        given["rtol"] = positive_number("rtol", given["rtol"])
        settings = cls(**given)
        settings._check_fan()
        phase = settings.delta_beta, settings.energy, settings.propagation
        if any(phase) and not (all(phase) and settings.pixel_size):
            raise InputError("phase retrieval needs --delta-beta, --energy, --propagation and the pixel size")
        return settings

    def select(self, scan: Scan) -> Scan:
        """The scan without the views and the columns that the user has left out."""

        def cropped(frames: Frames) -> Frames:
            return replace(frames, columns=range(*self.columns))

        kept = np.setdiff1d(scan.views, np.array(self.exclude, int))
        return replace(
            scan,
            projections=cropped(scan.projections.only(kept)),
            flats=scan.flats and cropped(scan.flats),
            darks=scan.darks and cropped(scan.darks),
            views=kept,
            exposures=None if scan.exposures is None else scan.exposures[kept],
            motions=tuple(replace(each, values=each.values[kept]) for each in scan.motions),
        )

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

    def rows(self, start: int, stop: int) -> range:
        """The detector rows of these slices."""
        return range(*(self.slices[0] + z * self.rows_per_slice for z in (start, stop)))

    @property
    def _zoom(self) -> float:
        return (self.detector_distance or 1.0) / (self.source_distance or 1.0)

    @property
    def pixel_at_axis(self) -> tuple[float, float] | None:
        return self.pixel_size and (self.pixel_size[0] / self._zoom, self.pixel_size[1] / self._zoom)

    @property
    def voxel_size(self) -> tuple[float, float, float] | None:
        """Along z, y and x."""
        if (pixel := self.pixel_at_axis) is None:
            return None
        return pixel[0] * self.rows_per_slice, pixel[1] * self.binning, pixel[1] * self.binning

    @property
    def blur(self) -> tuple[float, float]:
        """Paganin's length in pixels. A magnified image has the fringes of a shorter distance."""
        if not (self.delta_beta and self.energy and self.propagation and (pixel := self.pixel_at_axis)):
            return 0.0, 0.0
        length = paganin_length(self.delta_beta, self.energy, self.propagation / self._zoom)
        return length / pixel[0], length / pixel[1]

    @property
    def source_pixels(self) -> float:
        """The source distance as `Geometry` takes it."""
        if self.source_distance is None or self.voxel_size is None:
            return math.inf
        return self.source_distance / self.voxel_size[2] * (-1 if self.source_below else 1)

    def binned(self, column: float) -> float:
        return (column - self.columns[0] + 0.5) / self.binning - 0.5

    def unbinned(self, column: float) -> float:
        return (column + 0.5) * self.binning - 0.5 + self.columns[0]


def switched_off(given: str | Iterable[str]) -> tuple[str, ...]:
    """The corrections that ``no_correct`` names."""
    parts = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    names = {name.strip() for part in parts for name in str(part).split(",")}
    if unknown := names - {*CORRECTIONS, "all"}:
        raise InputError(f"{min(unknown)!r} is no correction: choose all, or from {', '.join(CORRECTIONS)}")
    return tuple(name for name in CORRECTIONS if names & {name, "all"})


def _span(name: str, unit: str, given: object, count: int) -> tuple[int, int]:
    if given is None:
        return 0, count
    if isinstance(given, str) and (match := re.fullmatch(r"(-?[0-9]+)?:(-?[0-9]+)?", given.strip())):
        given = slice(*(None if end is None else int(end) for end in match.groups()))
    if not isinstance(given, slice | range) or given.step not in (None, 1):
        raise InputError(f"{name} must be a range of {unit} such as 100:110, not {given!r}")
    ends = [end if end is None else finite_number(name, end) for end in (given.start, given.stop)]
    start, stop = (
        default if end is None else int(end) + count * (end < 0)
        for end, default in zip(ends, (0, count), strict=True)
    )
    if not 0 <= start < stop <= count:
        owner = "scan's" if unit == "views" else "detector's"
        raise InputError(f"{name} {start}:{stop} is empty or outside the {owner} {unit}, 0:{count}")
    return start, stop


def _views(given: object, count: int) -> tuple[int, ...]:
    if given is None:
        return ()
    items = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    views: set[int] = set()
    for item in items:
        if number := re.fullmatch(r"-?[0-9]+", str(item).strip()):
            item = slice(int(number[0]), int(number[0]) + 1 or None)
        views.update(range(*_span("exclude", "views", item, count)))
    if views and count - len(views) < 2:
        raise InputError(f"exclude leaves fewer than two of the {count} views")
    return tuple(sorted(views))


def _center(given: object, first: int, stop: int) -> float | None:
    if given is None or (isinstance(given, str) and given == "auto"):
        return None
    if not first <= (center := finite_number("center", given)) <= stop - 1:
        raise InputError(f"the centre {center:g} is outside the detector's columns, {first} to {stop - 1}")
    return center


def _tilt(given: object) -> float | None:
    if given is None or (isinstance(given, str) and given == "auto"):
        return None
    if not abs(tilt := finite_number("tilt", given)) < 45:
        raise InputError(f"a tilt of {tilt:g}° is not under 45°; for a horizontal axis give --axes theta:x:y")
    return tilt


def _coefficients(given: object) -> tuple[float, ...]:
    items = () if given is None else given if isinstance(given, tuple | list | np.ndarray) else [given]
    return tuple(finite_number("beam_hardening", item) for item in items)


def _bounds(given: object) -> tuple[float | None, float | None] | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"bounds must be a pair such as (0, None), not {given!r}")
    low, high = (
        None if end is None or (isinstance(end, float) and end == far) else finite_number("a bound", end)
        for end, far in zip(given, (-math.inf, math.inf), strict=True)
    )
    if low is not None and high is not None and low >= high:
        raise InputError(f"the lower bound {low:g} must be below the upper bound {high:g}")
    return None if low is None and high is None else (low, high)


def _length(name: str, given: object) -> float | None:
    """Millimetres, from a number or from text such as ``0.65um``."""
    if not isinstance(given, str):
        return None if given is None else positive_number(name, given)
    match = re.fullmatch(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?) *(\w*)", given.strip().lower())
    if match is None or (match[2] or "mm") not in MILLIMETRES:
        raise InputError(f"{name} must be a length such as 0.2mm or 0.65um, not {given!r}")
    return positive_number(name, float(match[1]) * MILLIMETRES[match[2] or "mm"])
