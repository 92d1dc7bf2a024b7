"""Sketches and factorizations as Zarr groups. The format is described in docs/reference/python.md."""

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ...blocks.memory import Edges
from ...dense.gsvd import GSVD
from ...errors import InputError
from ...operators.penalty import TallPenalty, open_penalty
from ...operators.weighting import Weighting
from ...regularizers import derivative, identity, total_variation
from ...regularizers.base import Penalty
from ...regularizers.matrix import as_penalty
from ...stores.staging import StagedGroup, StoredGroup
from ...stores.tall import checked, open_tall, read_small, write_tall
from ...stream.engine import Engine
from ..compress.accuracy import Accuracy, Reach
from ..compress.projection import Projection
from ..compress.range_finder import Sketch
from ..compress.subspace import Subspace

KIND = "factorization"
_SKETCH_FIELDS = ("residual_bound", "drawn", "saturated", "oblique")
_ACCURACY_FIELDS = ("grain", "scale", "eps", "rows")
_PAIR_FIELDS = ("U", "V", "X", "c", "s", "shared_null_space")


def write_sketch(group: StagedGroup, sketch: Sketch, dtype: DTypeLike) -> None:
    for name in ("P", "Bt", "tail"):
        write_tall(group, name, getattr(sketch, name), dtype)
    group.write_array("sigma", sketch.sigma)
    group.attrs["sketch"] = {name: getattr(sketch, name) for name in _SKETCH_FIELDS}


def read_sketch(group: StoredGroup, engine: Engine, rows: Edges | None, columns: Edges | None) -> Sketch:
    """The tall matrices are cut at the given edges, or else as they are stored."""
    sigma, (m, n) = read_small(group, "sigma", None), _solved_shape(group)
    P = open_tall(checked(group, "P", m, len(sigma)), engine, rows)
    Bt = open_tall(checked(group, "Bt", n, len(sigma)), engine, columns)
    tail = open_tall(checked(group, "tail", n, None), engine, Bt.edges)
    return Sketch(P, Bt, tail, sigma, **group.attrs["sketch"])


def write_projection(
    group: StagedGroup, projection: Projection, weighting: Weighting, dtype: DTypeLike
) -> None:
    accuracy, L = projection.accuracy, projection.space.L.L
    write_sketch(group, projection.sketch, dtype)
    write_tall(group, "Q", projection.space.Q, dtype)
    for folder, pair in (("pair", accuracy.pair), ("published", projection.published)):
        for name in _PAIR_FIELDS if pair else ():
            group.write_array(f"{folder}/{name}", getattr(pair, name))

    group.attrs["accuracy"] = {name: getattr(accuracy, name) for name in (*_ACCURACY_FIELDS, "share")}
    for name, reach in (("tail", accuracy.tail), ("white", accuracy.white)):
        group.write_array(f"accuracy/{name}", reach.inside)
        group.attrs["accuracy"][name] = {"outside": reach.outside, "energy": reach.energy}
    group.write_array("accuracy/defect", accuracy.defect)

    if weighting.diagonal is not None:
        group.write_array("weights", weighting.diagonal)
    if scipy.sparse.issparse(weighting.whitener):
        _write_sparse(group, "whitener", weighting.whitener)
    elif weighting.whitener is not None:
        group.write_array("whitener", weighting.whitener)
    group.attrs["sparse_whitener"] = scipy.sparse.issparse(weighting.whitener)
    group.attrs["regularizer"] = L.describe()
    if L.describe()["kind"] == "matrix":
        _write_sparse(group, "L", L.tocsr())


def _write_sparse(group: StagedGroup, folder: str, matrix: scipy.sparse.csr_array) -> None:
    for name in ("data", "indices", "indptr"):
        group.write_array(f"{folder}/{name}", getattr(matrix, name))


def _solved_shape(group: StoredGroup) -> tuple[int, int]:
    settings = group.attrs["settings"]
    return settings["shape"][0] * (1 + settings.get("split", False)), settings["shape"][1]


def read_projection(group: StoredGroup, engine: Engine, whole: bool) -> Projection:
    """With ``whole``, each tall matrix is one block."""
    settings, stored = group.attrs["settings"], group.attrs["accuracy"]
    m, n = _solved_shape(group)
    sketch = read_sketch(group, engine, *(((0, m), (0, n)) if whole else (None, None)))
    Q = open_tall(checked(group, "Q", n, None), engine, sketch.Bt.edges)

    def read_pair(folder: str) -> GSVD:
        k = len(c := read_small(group, f"{folder}/c", None))
        shapes = {"U": (sketch.rank, k), "V": (None, k), "X": (Q.width, k), "s": (k,)}
        U, V, X, s = (read_small(group, f"{folder}/{name}", *shape) for name, shape in shapes.items())
        return GSVD(U, V, X, c, s, read_small(group, f"{folder}/shared_null_space", None, None))

    pair = read_pair("pair")
    k, block = len(pair.c), Q.edges[1]
    tail, white = (
        Reach(read_small(group, f"accuracy/{name}", k, None), **stored[name]) for name in ("tail", "white")
    )
    scalars = {name: stored[name] for name in _ACCURACY_FIELDS} | {"share": stored.get("share", 1.0)}
    accuracy = Accuracy(
        pair, tail, white, read_small(group, "accuracy/defect", k), oblique=sketch.oblique, **scalars
    )

    def edges(length: int) -> Edges:
        return (0, length) if whole else (*range(0, max(length, 1), block), length)

    space = Subspace(sketch.Bt, Q, TallPenalty(_read_penalty(group, n), engine, edges), pair, accuracy.scale)
    return Projection(
        sketch, space, accuracy, read_pair("published") if settings["method"] == "paper" else None
    )


def read_weighting(group: StoredGroup) -> Weighting:
    settings = group.attrs["settings"]
    m, split = settings["shape"][0], settings.get("split", False)
    if not settings.get("whitened"):
        return Weighting(m, read_small(group, "weights", m) if settings["weighted"] else None, None, split)
    if group.attrs["sparse_whitener"]:
        return Weighting(m, None, _read_sparse(group, "whitener", (m, m)), split)
    return Weighting(m, None, read_small(group, "whitener", m, m), split)


def _read_penalty(group: StoredGroup, n: int) -> Penalty:
    described = group.attrs["regularizer"]
    if described["kind"] == "identity":
        return as_penalty(identity(described["grid"]), n)
    if described["kind"] == "total_variation":
        return open_penalty(total_variation(described["grid"]), n)
    if described["kind"] == "derivative":
        return as_penalty(derivative(described["grid"], described["order"]), n)
    return as_penalty(_read_sparse(group, "L", tuple(described["shape"])), n)


def _read_sparse(group: StoredGroup, folder: str, shape: tuple[int, ...]) -> scipy.sparse.csr_array:
    parts = tuple(read_small(group, f"{folder}/{name}", None) for name in ("data", "indices", "indptr"))
    try:
        matrix = scipy.sparse.csr_array(parts, shape=shape)
        matrix.check_format()
    except ValueError as error:
        raise InputError(f"{group.name} is damaged: its {folder} is not a sparse matrix ({error})") from error
    return matrix


def tall_bytes(group: StoredGroup) -> int:
    return int(np.sum([group[name].nbytes for name in ("P", "Bt", "Q")]))
