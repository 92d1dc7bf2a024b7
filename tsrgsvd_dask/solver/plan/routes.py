"""The forecast for each route, which ``plan`` shows."""

from dataclasses import replace
from math import inf

from ...blocks.memory import Resources, Storage
from ...operators.matrix import Matrix
from ...regularizers.base import Identity, Penalty
from ...results.plan import Plan, RouteForecast
from ...stream.scratch import scratch_parent, scratch_room
from ..options import Options
from .costs import Costs, expected_steps, seconds
from .forecast import make_plan, may_invert
from .short_side import Form, allowed, short_sides
from .warning import needs


def with_routes(matrix: Matrix, L: Penalty, options: Options, resources: Resources, columns: int) -> Plan:
    plan, storage = make_plan(matrix, options, resources, columns)[0], matrix.storage
    factor = L.inverse_cost().nbytes if may_invert(storage, resources, L) else 0
    plan = replace(
        plan,
        peak_worker_bytes=plan.peak_worker_bytes + factor,
        peak_client_bytes=plan.peak_client_bytes + factor,
    )
    costs = Costs(storage, plan.passes_per_step)
    sketch = RouteForecast(
        "sketch",
        True,
        plan.passes,
        seconds(costs.sketch(0, plan.rank), resources),
        plan.peak_worker_bytes,
        plan.peak_client_bytes,
        note="if the spectrum decays fast; a wider sketch takes more",
    )
    if options.method == "paper":
        return replace(plan, routes=(replace(sketch, note="as published"),))
    short = _short_side(storage, L, options, resources, sketch)
    return replace(plan, routes=(sketch, short, _iterate(plan, costs, options, resources, columns, sketch)))


def _short_side(
    storage: Storage, L: Penalty, options: Options, resources: Resources, sketch: RouteForecast
) -> RouteForecast:
    inverse = None if isinstance(L, Identity) else L.inverse_cost()
    offers = short_sides(storage, resources, False, inverse, 0 if storage.local else scratch_room())
    (offer,) = (offer for offer in offers if offer.form is Form.DOUBLE)
    fits, note = offer.fits, f"with a scratch copy in {scratch_parent()}" if offer.scratch_bytes else ""
    if not allowed(storage, options):
        fits, note = (
            False,
            "not for an operator" if storage.kind == "operator" else "the options limit the rank",
        )
    elif not fits:
        note = f"it needs {needs(offer)}"
    # Out of core the sketch is tried first, unless it would take more than two reads.
    sketched = not storage.local and sketch.passes <= 2
    return RouteForecast(
        "short-side",
        fits,
        offer.reads + sketched * sketch.passes,
        seconds(offer.cost, resources) + sketched * sketch.seconds,
        max(offer.worker_bytes, sketched * sketch.peak_worker_bytes),
        max(offer.client_bytes, sketched * sketch.peak_client_bytes),
        offer.scratch_bytes,
        note,
    )


def _iterate(
    plan: Plan, costs: Costs, options: Options, resources: Resources, columns: int, sketch: RouteForecast
) -> RouteForecast:
    steps = expected_steps(inf, plan.rank, options.rtol, False)
    return replace(
        sketch,
        name="iterate",
        passes=plan.passes + int(steps) * plan.passes_per_step,
        seconds=sketch.seconds + seconds(costs.iteration(plan.rank, steps, columns, columns), resources),
        note="the reads are a guess, since they depend on the spectrum and λ",
    )
