"""Reductions over blocks as trees, so that no task takes more than a few partial results."""

import operator
from functools import reduce

from ..blocks import kernels
from ..dense.arrays import Array
from .engine import Engine, Function, Ref


def reduce_tree(engine: Engine, combine: Function, refs: list[Ref], fan_in: int) -> Ref:
    while len(refs) > fan_in:
        groups = (refs[i : i + fan_in] for i in range(0, len(refs), fan_in))
        refs = [group[0] if len(group) == 1 else engine.call(combine, group) for group in groups]
    return refs[0] if len(refs) == 1 else engine.step(combine, refs)


def merge_factors(engine: Engine, leaves: list[Ref], fan_in: int) -> tuple[list[Ref], Ref]:
    """The TSQR tree over leaves (Pᵢ, factor). Returns the blocks of the global P, and the root's factor.

    Only factors travel. Each Pᵢ stays put, and is turned into a block of P by the task that needs it.
    """
    if len(leaves) == 1:
        return [engine.step(operator.getitem, leaves[0], 0)], engine.step(operator.getitem, leaves[0], 1)
    bases = [engine.call(operator.getitem, leaf, 0) for leaf in leaves]
    paths: list[list[Ref]] = [[] for _ in leaves]
    level = [
        (engine.call(operator.getitem, leaf, 1), [path]) for leaf, path in zip(leaves, paths, strict=True)
    ]
    while len(level) > 1:
        run = engine.step if len(level) <= fan_in else engine.call
        groups, level = [level[i : i + fan_in] for i in range(0, len(level), fan_in)], []
        for group in groups:
            if len(group) == 1:
                level.extend(group)
                continue
            merged = run(kernels.merge, [factor for factor, _ in group])
            turns = run(operator.getitem, merged, 0)
            for position, (_, below) in enumerate(group):
                turn = engine.defer(operator.getitem, turns, position)
                for path in below:
                    path.append(turn)
            level.append((run(operator.getitem, merged, 1), [p for _, below in group for p in below]))
    blocks = [engine.defer(_turn, P, path) if path else P for P, path in zip(bases, paths, strict=True)]
    return blocks, level[0][0]


def _turn(P: Array, path: list[Array]) -> Array:
    return P @ reduce(operator.matmul, path)
