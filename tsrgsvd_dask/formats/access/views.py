"""Sources that combine or transpose others."""

from collections.abc import Sequence

import numpy as np

from ...errors import Notice
from .locations import Location
from .source import Array, Source, take


class View(Source):
    """A source computed, block by block, from others that are or may be in files."""

    def __init__(self, name: str, shape: tuple[int, ...], dtype: np.dtype, parts: Sequence[Array]) -> None:
        self.name, self.shape, self.dtype, self.parts = name, shape, np.dtype(dtype), parts
        self.chunks = getattr(parts[0], "chunks", shape)
        self._sources = [part for part in parts if isinstance(part, Source)]
        self.masked = any(source.masked for source in self._sources)
        self.portable = all(source.portable for source in self._sources)

    def probe(self) -> None:
        for source in self._sources:
            source.probe()

    def notices(self) -> list[Notice]:
        return list(dict.fromkeys(notice for source in self._sources for notice in source.notices()))

    def files(self) -> list[Location]:
        return list(dict.fromkeys(place for source in self._sources for place in source.files()))


class _Planes(View):
    def read(self, *index: slice) -> np.ndarray:
        block = take(self.parts[0], *index).astype(self.dtype)
        if len(self.parts) == 2:
            block.imag = take(self.parts[1], *index)
        return block


def from_planes(name: str, planes: list[Array], dtype: np.dtype) -> Array:
    """The array of type ``dtype`` with this real part and, if there is a second plane, imaginary part."""
    if len(planes) == 1 and planes[0].dtype == dtype:
        return planes[0]
    view = _Planes(name, planes[0].shape, dtype, planes)
    return view if any(isinstance(plane, Source) for plane in planes) else view.read()


class Transposed(View):
    """A dense source with its axes reversed."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.name, source.shape[::-1], source.dtype, [source])
        self.chunks, self._copies = source.chunks[::-1], source.read_copies

    def read(self, *index: slice) -> np.ndarray:
        full = [*index, *[slice(None)] * (len(self.shape) - len(index))]
        return take(self.parts[0], *full[::-1]).T

    @property
    def read_copies(self) -> float:
        return self._copies
