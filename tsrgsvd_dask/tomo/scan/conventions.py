"""Where Data Exchange, NXtomo and other NeXus files keep the parts of a scan."""

import posixpath
import re

import numpy as np

from ...errors import InputError
from ...formats.access.limits import describe_shape
from ..geometry.domain import Array
from .trees import Tree, text

FLAT_NAMES = ("data_white", "flats", "flat", "white")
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
        group = "/process/acquisition/rotation"
        start, step = (tree.first(group, name, f"rotation_{name}") for name in ("start", "step"))
        first, spacing = tree.number(start), tree.number(step)
        if step is not None and first is not None and spacing is not None:
            count = tree.number(tree.first(group, "num_angles")) or counts[1]
            if count != counts[1]:
                raise InputError(
                    f"{tree.location} lists {count:.0f} angles in {group} for {counts[1]} projections"
                )
            return first + spacing * np.arange(counts[1]), tree.units(step) or "degrees"
        named = [path for path in tree.arrays if _ANGLE_NAME.search(posixpath.basename(path))]
        path = _only(tree, [path for path in named if tree.arrays[path] in [(count,) for count in counts]])
    return None if path is None else (tree.source(path).read(), tree.units(path))


def _only(tree: Tree, paths: list[str]) -> str | None:
    """One of the arrays, provided that they are all links to the same values."""
    values = [tree.source(path).read() for path in paths]
    return paths[0] if paths and all(np.array_equal(values[0], other) for other in values) else None


def find_pixel_size(tree: Tree, data: str) -> tuple[float, float] | None:
    """Height and width of a pixel at the sample in millimetres, if the file gives them with units."""

    def length(path: str | None) -> float | None:
        if path is None or (value := tree.number(path)) is None or value <= 0:
            return None
        factor = MILLIMETRES.get((tree.units(path) or "").lower().removesuffix("s"))
        return None if factor is None else value * factor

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
