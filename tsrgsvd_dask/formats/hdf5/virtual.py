"""Datasets whose values lie elsewhere: what they are made of, and how much of them is there."""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from ...errors import InputError, require
from ..access.locations import Location, locate
from .tree import MAX_LINKS, Node, find, library, linked_file, open_hdf5, place_of_file

if TYPE_CHECKING:
    import h5py

Space: TypeAlias = "h5py.h5s.SpaceID"


class _Mapping(NamedTuple):
    """A selection of a virtual dataset, and the selection of a source that fills it."""

    target: Space
    origin: Space


def check_dataset(dataset: Node, name: str, block: Sequence[range] = (), depth: int = 0) -> None:
    """Raise unless the values, or those of ``block``, can be read: HDF5 reads a missing source as zeros."""
    creation = dataset.id.get_create_plist()
    for code, _, _, label in map(creation.get_filter, range(creation.get_nfilters())):
        if not library().h5z.filter_avail(code):
            require("hdf5plugin", "tomo")
            raise InputError(
                f"{name} needs HDF5 filter {code} {label.decode(errors='replace')}, not installed"
            )
    for file, offset, size in dataset.external or ():
        _refuse_remote(dataset, name, file)
        # HDF5 resolves these against the working directory, and reads zeros past their end.
        needed = offset + (size if size <= dataset.nbytes else 0)
        if not os.path.isfile(file) or os.path.getsize(file) < needed:
            raise InputError(f"{name} keeps its values in the file {file}, which is missing or truncated")
    if depth > MAX_LINKS:
        raise InputError(f"{name} is a virtual dataset that refers to itself")
    for source, _ in _sources(dataset, name, block):
        check_dataset(source, name, (), depth + 1)


def files_behind(dataset: Node, name: str) -> Iterator[Location]:
    """The dataset's own file, and those of its sources at any depth."""
    if (place := place_of_file(dataset)) is not None:
        yield place
    yield from (locate(file) for file, _, _ in dataset.external or ())
    for source, _ in _sources(dataset, name):
        yield from files_behind(source, name)


def unwritten_share(dataset: Node, name: str, block: Sequence[range] = ()) -> float:
    """The share of the dataset, or of a block, that reads as the fill value because nothing is stored.

    Under a virtual dataset, gaps count as spread evenly over the box around each mapped part.
    """
    block = block or [range(size) for size in dataset.shape]
    size = math.prod(map(len, block))
    if dataset.external or not size:
        return 0
    if dataset.is_virtual:
        return max(0, 1 - _mapped(dataset, name, block) / size)
    if dataset.chunks is None:
        return float(dataset.id.get_storage_size() == 0)
    grid = [range(s.start - s.start % c, s.stop, c) for s, c in zip(block, dataset.chunks, strict=True)]
    if size == dataset.size:
        return max(0, 1 - dataset.id.get_num_chunks() / math.prod(map(len, grid)))
    stored = [
        dataset.id.get_chunk_info_by_coord(at).byte_offset is not None for at in itertools.product(*grid)
    ]
    return 1 - sum(stored) / len(stored)


def _mapped(dataset: Node, name: str, block: Sequence[range]) -> float:
    """How many entries of a block of a virtual dataset have a stored value behind them."""
    union = _within(dataset.id.get_space(), dataset.shape, block)
    union.select_none()
    lost = growing = 0.0
    for source, mappings in _sources(dataset, name, block):
        has_gaps = unwritten_share(source, name) > 0
        for target, origin in mappings:
            origin = _within(origin, source.shape, [range(size) for size in source.shape])
            held = origin.get_select_npoints()
            if held and has_gaps:
                held *= 1 - unwritten_share(source, name, _box(origin))
            if _is_unlimited(target):  # It maps whatever the source has, over the whole dataset.
                growing += held * math.prod(map(len, block)) / dataset.size
                continue
            part = _within(target, dataset.shape, block)
            if count := part.get_select_npoints():
                lost += count * max(0, 1 - held / target.get_select_npoints())
                _include(union, part)
    return union.get_select_npoints() - lost + growing


def _include(union: Space, part: Space) -> None:
    h5s = library().h5s
    if part.get_select_type() == h5s.SEL_ALL:
        union.select_all()
    elif part.is_regular_hyperslab():
        start, stride, count, size = part.get_regular_hyperslab()
        union.select_hyperslab(start, count, stride, size, h5s.SELECT_OR)
    else:
        for low, high in part.get_select_hyper_blocklist():
            union.select_hyperslab(tuple(low), (1,) * len(low), None, tuple(high - low + 1), h5s.SELECT_OR)


def _sources(dataset: Node, name: str, block: Sequence[range] = ()) -> Iterator[tuple[Node, list[_Mapping]]]:
    """Each dataset that a virtual one maps into ``block``. It is open until the next one is asked for."""
    mappings = defaultdict(list)
    for part in dataset.virtual_sources() if dataset.is_virtual else ():
        if _overlaps(part.vspace, block):
            mappings[part.file_name, part.dset_name].append(_Mapping(part.vspace, part.src_space))
    for names, parts in mappings.items():
        # A numbered series, whose extent follows the sources that exist.
        series = any("%b" in text.replace("%%", "") for text in names)
        for number in itertools.count() if series else [0]:
            file, path = ("%".join(s.replace("%b", str(number)) for s in text.split("%%")) for text in names)
            if file != ".":
                _refuse_remote(dataset, name, file)
            target = "." if file == "." else linked_file(dataset, file, "HDF5_VDS_PREFIX")
            if target is None and series:
                break
            if target is None:
                raise InputError(f"{name} is a virtual dataset whose source file {file} is missing")
            with nullcontext(dataset.file) if file == "." else open_hdf5(target) as home:
                if series and path not in home:
                    break
                source = find(home, path)
                if source.file != home:
                    _refuse_remote(dataset, name, "another file")
                yield source, parts


def _refuse_remote(dataset: Node, name: str, file: str) -> None:
    if dataset.file.driver == "fileobj":
        raise InputError(
            f"{name} keeps its values in {file}, which HDF5 cannot reach from a URL or a file object; "
            "download the files into one folder"
        )


def _is_unlimited(space: Space) -> bool:
    h5s = library().h5s
    if space.get_select_type() != h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    return any(h5s.UNLIMITED in sizes for sizes in space.get_regular_hyperslab()[2:])


def _within(space: Space, shape: tuple[int, ...], block: Sequence[range]) -> Space:
    """The part of a selection that lies in a block, as a finite selection."""
    h5s = library().h5s
    kind, part = space.get_select_type(), h5s.create_simple(shape) if shape else h5s.create(h5s.SCALAR)
    if kind == h5s.SEL_NONE or not all(block):
        part.select_none()
    elif shape:
        part = space.copy() if kind == h5s.SEL_HYPERSLABS else part
        start, size = tuple(span.start for span in block), tuple(map(len, block))
        part.select_hyperslab(start, (1,) * len(shape), block=size, op=h5s.SELECT_AND)
    return part


def _box(space: Space) -> list[range]:
    bounds = space.get_select_bounds() if space.shape else ()
    return [range(low, high + 1) for low, high in zip(*bounds, strict=True)]


def _overlaps(space: Space, block: Sequence[range]) -> bool:
    try:
        bounds = zip(block, *space.get_select_bounds(), strict=False)
    except (TypeError, ValueError, RuntimeError):  # An empty or unlimited selection has no bounds.
        return True
    return all(span[0] <= high and span[-1] >= low for span, low, high in bounds)
