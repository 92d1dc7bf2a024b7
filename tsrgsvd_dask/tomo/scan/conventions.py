"""Where Data Exchange, NXtomo and other NeXus files and those of the ALS keep the parts of a scan."""

import posixpath
import re
from contextlib import suppress

import numpy as np

from ...errors import InputError
from ...formats.access.limits import describe_shape
from ..geometry.beams import Floats
from ..geometry.domain import Array
from .frames import Motion
from .tiffs import is_tiff
from .trees import Tree, text

FLAT_NAMES = ("data_white", "flats", "flat", "white", "data_flat", "data_bright")
DARK_NAMES = ("data_dark", "darks", "dark")
MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}
_ANGLE_NAME = re.compile(r"theta|angle|rotation|omega", re.I)
_DETECTOR_DATA = "/instrument/detector/data"
_ROTATION = "/process/acquisition/rotation"
#: In metres. A larger number without units is taken to be in unknown ones.
_WIDEST_PIXEL = 5e-4


def millimetres(units: str | None) -> float | None:
    return MILLIMETRES.get((units or "").lower().removesuffix("s"))


def is_exchange(data: str) -> bool:
    return posixpath.basename(posixpath.dirname(data)).startswith("exchange")


def find_frame_group(tree: Tree, within: str) -> tuple[str, list[str]] | None:
    """The group and its arrays, where each frame is an array named like a TIFF file, as at the ALS."""
    if tree.has(within) or tree.first(within, "exchange/data"):
        return None
    groups: dict[str, list[str]] = {}
    for group, name in map(posixpath.split, tree.arrays):
        if is_tiff(name) and f"{group}/".startswith(within.rstrip("/") + "/"):
            groups.setdefault(group, []).append(name)
    if len(groups) > 1:
        raise InputError(f"{tree.location} has frames in {', '.join(groups)}: name one with --data (data=)")
    return next(iter(groups.items()), None)


def find_projections(tree: Tree, within: str) -> str:
    """The path of the frames: ``within`` itself, or the only candidate in that group."""
    if within != "/" and tree.has(within):
        return within
    if exchange := tree.first(within, "exchange/data"):
        return exchange
    prefix = within.rstrip("/") + "/"
    arrays = {path: shape for path, shape in tree.arrays.items() if path.startswith(prefix)}

    def beside(name: str) -> list[str]:
        return [posixpath.dirname(path) for path in arrays if posixpath.basename(path) == name]

    entries = [at for at in beside("definition") if text(tree.scalar(f"{at}/definition")) == "NXtomo"]
    images = [
        path
        for path, shape in arrays.items()
        if len(shape or ()) in (2, 3) and posixpath.basename(path) not in FLAT_NAMES + DARK_NAMES
    ]
    keyed = [posixpath.join(group, "data") for group in beside("image_key")]
    candidates = (
        [entry + _DETECTOR_DATA for entry in entries]
        or [path for path in keyed if path in images]
        or [path for path in keyed if arrays.get(path, ()) is None]
        or [path for path in images if len(arrays[path] or ()) == 3]
        or images
        or [path for path, shape in arrays.items() if shape is None][:1]  # Opening it names what is missing.
    )
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(f"{tree.location} has no projections {'in it' if within == '/' else f'at {within}'}")
    listing = ", ".join(
        f"{path} ({describe_shape(shape)})" if (shape := arrays.get(path)) else path
        for path in candidates[:20]
    )
    raise InputError(f"{tree.location} holds several stacks: {listing}; name one with --data (data=)")


def find_image_key(tree: Tree, data: str, frames: int) -> str | None:
    """The array that tells projections (0) from flats (1) and darks (2)."""
    if (sibling := tree.first(posixpath.dirname(data), "image_key")) or data.endswith("/exchange/data"):
        return sibling
    keys = [path for path, shape in tree.arrays.items() if path.endswith("/image_key") and shape == (frames,)]
    return _only(tree, keys)


def find_angles(tree: Tree, data: str, counts: tuple[int, int]) -> tuple[Array, str | None] | None:
    """The angles and the label of their units. ``counts`` are the numbers of frames and of projections."""
    path = tree.first(posixpath.dirname(data), "theta", "rotation_angle", "angles")
    if data.endswith(_DETECTOR_DATA):
        path = tree.first(data.removesuffix(_DETECTOR_DATA) or "/", "sample/rotation_angle") or path
    if path is None:
        if (described := _described_angles(tree, data, counts[1])) is not None:
            return described
        named = [path for path in tree.arrays if _ANGLE_NAME.search(posixpath.basename(path))]
        path = _only(tree, [path for path in named if tree.arrays[path] in [(count,) for count in counts]])
    return None if path is None else (tree.source(path).read(), tree.units(path))


def _described_angles(tree: Tree, data: str, views: int) -> tuple[Array, str | None] | None:
    """Angles from a start and a step, or, at the ALS, from a count and a range that includes its end."""
    start, step, reach = (
        tree.first(_ROTATION, name, f"rotation_{name}") for name in ("start", "step", "range")
    )
    count = tree.number(tree.first(_ROTATION, "num_angles")) or tree.number(data, "nangles") or views
    first, spacing = tree.number(start), tree.number(step)
    if (first is None or spacing is None) and (span := tree.number(reach) or tree.number(data, "arange")):
        first, spacing, step = first or 0.0, span / max(count - 1, 1), reach
    if first is None or spacing is None:
        return None
    if not 0 < count <= 4 * views:
        raise InputError(f"{tree.location} lists {count:.0f} angles for {views} projections")
    return first + spacing * np.arange(int(count)), (step and tree.units(step)) or "degrees"


def _per_frame(tree: Tree, path: str | None, frames: int) -> Floats | None:
    if path is None:
        return None
    with suppress(InputError):  # Links to such details often lead nowhere.
        values = np.asarray(tree.source(path).read(), float)
        return values if values.shape == (frames,) else None
    return None


def find_exposures(tree: Tree, data: str, frames: int) -> Floats | None:
    """How long each frame was exposed."""
    return _per_frame(tree, tree.first(posixpath.dirname(data), "count_time", "exposure_time"), frames)


def find_motions(tree: Tree, data: str, frames: int, picks: Array) -> tuple[Motion, ...]:
    """The translations that change from one of these frames to another."""
    sample = data.removesuffix(_DETECTOR_DATA) + "/sample"
    places = [(tree.first(sample, f"{axis}_translation"), "") for axis in "xyz"]
    places += [(tree.first(posixpath.dirname(data), f"data_shift_{axis}"), "pixel") for axis in "xy"]
    return tuple(
        Motion(path, values[picks], tree.units(path) or units or None)
        for path, units in places
        if path and (values := _per_frame(tree, path, frames)) is not None and np.ptp(values[picks]) > 0
    )


def _only(tree: Tree, paths: list[str]) -> str | None:
    """One of the arrays, provided that they are all links to the same values."""
    values = [tree.source(path).read() for path in paths]
    return paths[0] if paths and all(np.array_equal(values[0], other) for other in values) else None


def find_pixel_size(tree: Tree, data: str) -> tuple[float, float] | None:
    """Height and width of a pixel at the sample in millimetres, if the file gives them."""

    def length(path: str) -> float | None:
        if (value := tree.number(path)) is None or value <= 0:
            return None
        if (units := tree.units(path)) is not None or not is_exchange(data):
            factor = millimetres(units)
            return None if factor is None else value * factor
        if tree.first(_ROTATION, "range"):  # The ALS writes millimetres.
            return value
        # Data Exchange prescribes metres, but many files mean something else.
        return 1e3 * value if value <= _WIDEST_PIXEL else None

    if (size := tree.number(data, "pxsize")) is not None and size > 0:
        return size, size
    instrument, homes = "/measurement/instrument", [posixpath.dirname(data)]
    if data.endswith(_DETECTOR_DATA):  # Beside a sample's pixel size, the detector's is before the optics.
        homes.insert(0, data.removesuffix(_DETECTOR_DATA) + "/sample")
    patterns = [f"{home}/{{}}_pixel_size" for home in homes] + [
        f"{instrument}/{name}"
        for name in (
            "detection_system/objective/resolution",
            "objective/resolution",
            "detector/actual_pixel_size_{}",
            "detector/{}_actual_pixel_size",
        )
    ]
    if not tree.first(instrument, "objective/magnification", "detection_system/objective/magnification"):
        names = ("pixel_size_{}", "{}_pixel_size", "pixel_size")
        patterns += [f"{instrument}/detector/{name}" for name in names]
    for pattern in patterns:
        if width := length(pattern.replace("{}", "x")):
            return length(pattern.replace("{}", "y")) or width, width
    return None
