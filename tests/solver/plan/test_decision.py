"""What the plan does next, as a table of facts."""

from dataclasses import replace

import numpy as np
import pytest

from tsrgsvd_dask.blocks.memory import Storage
from tsrgsvd_dask.solver.options import Options
from tsrgsvd_dask.solver.plan.costs import Costs
from tsrgsvd_dask.solver.plan.decision import (
    Facts,
    Limit,
    Move,
    Offer,
    Outcome,
    SketchFacts,
    Stop,
    Way,
    decide,
)
from tsrgsvd_dask.solver.plan.widths import Room

K = np.arange(1.0, 56)
SLOW, STEEP = SketchFacts(tuple(K**0), 1e4, False), SketchFacts(tuple(K**-4), 50.0)
SHORT = Outcome(Way.SKETCH, settled=False, resolved=False)


def facts(m, n, limit=None, kind="file", **more):
    storage = Storage(kind, (0, m), (0, n), 8, 1, 8 * m * n, m * n, False, 8)
    room = Room(m, min(m, n), limit or min(m, n), 5000, 55)
    return Facts(more.pop("options", Options()), Costs(storage, 1), room, **more)


HUGE = facts(10**6, 10**5, 4000, sketch=SLOW, last=SHORT)
SMALL = facts(5000, 300, sketch=SLOW, last=SHORT)
ITERATED = Outcome(Way.ITERATE, settled=False)
SURVEY = facts(131072, 2048, 196, sketch=SLOW, last=SHORT, short=Offer(8e11))
SQUARED = Outcome(Way.SHORT_SIDE, False, False, Limit.PRECISION)
IN_MEMORY = facts(10000, 1000, kind="memory", short=Offer(2e10))

TABLE = {
    "a slow spectrum takes the short side": (SURVEY, Move(Way.SHORT_SIDE)),
    "a sketch that will suffice is grown instead": (
        replace(SURVEY, sketch=STEEP, last=Outcome(Way.SKETCH, False, error=0.01), short=Offer(3e12)),
        Move(Way.SKETCH, 196),
    ),
    "a sketch from the right is not completed in vain": (
        replace(SURVEY, sketch=replace(SLOW, oblique=True)),
        Move(Way.SHORT_SIDE),
    ),
    "the short side keeps to the limit on passes": (
        replace(SURVEY, passes_left=0, steps_left=0),
        Stop(Limit.PASSES),
    ),
    "a Gram matrix that falls short gives way to the next form": (
        replace(SURVEY, last=SQUARED),
        Move(Way.SHORT_SIDE),
    ),
    "no iteration betters the last form": (replace(SURVEY, last=SQUARED, short=None), Stop()),
    "a later batch stays on the short side": (
        replace(SURVEY, last=None, shortened=True),
        Move(Way.SHORT_SIDE),
    ),
    "a glance spares the sketch": (replace(IN_MEMORY, slow=True), Move(Way.SHORT_SIDE)),
    "a fast spectrum that was squared in vain is sketched": (
        replace(IN_MEMORY, last=SQUARED),
        Move(Way.SKETCH),
    ),
    "a fast spectrum in memory is sketched": (IN_MEMORY, Move(Way.SKETCH)),
    "a tiny matrix is not squared": (
        facts(300, 150, kind="memory", short=Offer(1e8), sketch=SLOW, last=SHORT),
        Move(Way.SKETCH, 150),
    ),
    "the first read is a sketch": (facts(5000, 300), Move(Way.SKETCH)),
    "the paper is run as asked": (facts(5000, 300, options=Options("paper")), Move(Way.PAPER)),
    "the paper's x is never improved": (replace(SMALL, last=Outcome(Way.PAPER, False)), Stop()),
    "a preconditioner spares the sketch": (
        facts(5000, 300, preconditioned=True),
        Move(Way.ITERATE, steps=2000),
    ),
    "a settled answer stands": (replace(SMALL, last=Outcome(Way.SKETCH, True)), Stop()),
    "a sketch from the right is completed": (
        replace(SMALL, sketch=replace(SLOW, oblique=True)),
        Move(Way.SKETCH),
    ),
    "no pass is left": (replace(SMALL, passes_left=0, steps_left=0), Stop(Limit.PASSES)),
    "only rounding is left out": (replace(SMALL, last=replace(SHORT, limit=Limit.PRECISION)), Stop()),
    "a small matrix is factored whole": (SMALL, Move(Way.SKETCH, 300)),
    "a steep spectrum widens the sketch": (replace(HUGE, sketch=STEEP), Move(Way.SKETCH, 220)),
    "a flat spectrum iterates": (HUGE, Move(Way.ITERATE, steps=2000)),
    "a fixed rank iterates": (
        replace(SMALL, sketch=replace(STEEP, may_grow=False)),
        Move(Way.ITERATE, steps=2000),
    ),
    "a slow iteration gives way": (replace(SMALL, last=ITERATED), Move(Way.SKETCH, 300)),
    "a slow iteration is all there is": (replace(HUGE, last=ITERATED), Stop()),
}


@pytest.mark.parametrize("case", TABLE)
def test_the_next_move(case):
    given, expected = TABLE[case]
    assert decide(given) == expected
