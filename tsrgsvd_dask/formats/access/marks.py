"""The attribute that marks a store as this package's own: format version, kind and completion."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._version import __version__
from ...errors import InputError
from .locations import Location

ATTRIBUTE = "tsrgsvd"
FORMAT_VERSION = 1
#: The files that make a folder a Zarr node.
METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")

#: A JSON object, whose values are checked where they are used.
Metadata = dict[str, Any]


def make_mark(kind: str, run: str, attrs: Mapping[str, object] | None = None) -> Metadata:
    """The attributes of a finished node. ``run`` tells a rewritten store from the one it replaced."""
    mark = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "complete": True,
        "run": run,
        "writer": __version__,
    }
    return {ATTRIBUTE: {**_to_json(attrs or {}), **mark}}


def read_mark(metadata: Metadata, name: str) -> Metadata | None:
    """The mark in a metadata document, None for a foreign node; an error if unfinished or too new."""
    attributes = metadata.get("attributes")
    mark = attributes.get(ATTRIBUTE) if isinstance(attributes, dict) else None
    if mark is None:
        return None
    version = mark.get("format_version") if isinstance(mark, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{name} is damaged: its {ATTRIBUTE!r} attribute has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}; this tsrgsvd-dask reads {FORMAT_VERSION}: upgrade it"
        )
    if mark.get("complete") is not True:
        raise InputError(f"{name} is incomplete: the run that was writing it has not finished")
    return _from_json(mark)


def parse_metadata(document: bytes, name: str) -> Metadata:
    try:
        metadata = json.loads(document)
    except (ValueError, RecursionError):
        metadata = None
    if not isinstance(metadata, dict):
        raise InputError(f"{name} is damaged: its Zarr metadata is not a JSON object")
    return metadata


def node_metadata(place: Location, keys: tuple[str, ...] = METADATA_FILES) -> Metadata | None:
    """The metadata of the Zarr node here, v2 or v3, or None if there is none."""
    for key in keys:
        if (document := (place / key).peek()) is not None:
            return parse_metadata(document, place.name)
    return None


def node_attributes(place: Location, metadata: Metadata) -> Metadata:
    """The attributes of the node with this metadata. Zarr v2 keeps them in a file of their own."""
    if metadata.get("zarr_format") == 2:
        return parse_metadata((place / ".zattrs").peek() or b"{}", place.name)
    return attributes if isinstance(attributes := metadata.get("attributes"), dict) else {}


def dump_metadata(metadata: Mapping[str, object]) -> bytes:
    return json.dumps(_to_json(metadata), indent=2, allow_nan=False).encode()


def _to_json(value: object) -> Any:
    """Plain JSON values. JSON has no NaN or infinity, and strict readers refuse Python's spelling."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    return str(value) if isinstance(value, Location | os.PathLike) else value


def _from_json(value: object) -> Any:
    if isinstance(value, dict):
        if len(value) == 1 and value.get("$float") in ("nan", "inf", "-inf"):
            return float(value["$float"])
        return {key: _from_json(item) for key, item in value.items()}
    return [_from_json(item) for item in value] if isinstance(value, list) else value
