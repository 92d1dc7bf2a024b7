"""The forecast for each route, which ``plan`` shows."""

from dataclasses import replace
from math import inf

from ...blocks.memory import BASELINE, Layout, Resources, Storage, kept_bytes
from ...operators.matrix import Matrix
from ...regularizers.base import Identity, Penalty
from ...results.plan import Plan, RouteForecast
from ...stream.scratch import scratch_parent, scratch_room
from ..options import Options
from .costs import Costs, expected_steps, seconds
from .forecast import batch_width, make_plan, may_invert
from .iteration import bare_steps, iterates_first, iteration_bytes, space_shape
from .short_side import Form, allowed, short_sides
from .warning import needs
from .widths import FIRST_RANK


def with_routes(matrix: Matrix, L: Penalty, options: Options, resources: Resources, columns: int) -> Plan:
    (plan, layout), storage = make_plan(matrix, options, resources, columns), matrix.storage
    factor, factoring, _ = L.inverse_cost() if may_invert(storage, resources, L) else (0, inf, inf)
    worker = max(plan.peak_worker_bytes, _projecting(storage, layout, L, resources, plan.rank)) + factor
    client = worker if storage.local else plan.peak_client_bytes + factor
    plan = replace(plan, peak_worker_bytes=worker, peak_client_bytes=client)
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
    iterate = _iterate(costs, layout, L, options, resources, max(columns, 1), sketch)
    whole = short.seconds / seconds(1, resources) if short.fits else inf
    if columns and iterates_first(costs, options, columns, False, whole, factoring):
        iterate = _iterate(costs, layout, L, options, resources, columns, None)
        plan = replace(
            plan, peak_worker_bytes=iterate.peak_worker_bytes, peak_client_bytes=iterate.peak_client_bytes
        )
    return replace(plan, routes=(sketch, short, iterate))


def _projecting(storage: Storage, layout: Layout, L: Penalty, resources: Resources, rank: int) -> int:
    """A worker's peak while it forms LQ, which is made by columns and then cut into rows."""
    if isinstance(L, Identity):
        return 0
    image = L.shape[0] * rank * storage.word
    running = resources.threads * 2 * min(image, layout.block_entries * storage.word)
    held = kept_bytes(storage, rank) + image * (1 if storage.local else 2)
    return BASELINE + storage.local * (storage.nbytes - image) + running + held // resources.workers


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
    costs: Costs,
    layout: Layout,
    L: Penalty,
    options: Options,
    resources: Resources,
    columns: int,
    sketch: RouteForecast | None,
) -> RouteForecast:
    """With λ to be chosen, after this ``sketch`` if one is made first."""
    storage, batch = costs.storage, min(columns, batch_width(layout))
    shape = space_shape(costs, layout, resources.client_memory, batch, traced=True)
    space, vectors = iteration_bytes(storage, L.shape[0], batch, shape)
    note = "the reads are a guess, since they depend on the spectrum and λ"
    if sketch is None:
        steps, peak = bare_steps(True), BASELINE + storage.nbytes + 2 * L.nbytes + max(space, vectors)
        wait = seconds(steps * costs.bare_step(columns), resources)
        return RouteForecast("iterate", True, int(steps), wait, peak, peak, note=f"tried first; {note}")
    steps = expected_steps(inf, FIRST_RANK, options.rtol, False)
    client = sketch.peak_client_bytes + (max(space, vectors) if storage.local else space)
    return RouteForecast(
        "iterate",
        True,
        sketch.passes + int(steps) * costs.reads_per_step,
        sketch.seconds + seconds(costs.iteration(FIRST_RANK, steps, columns, columns), resources),
        client if storage.local else sketch.peak_worker_bytes + vectors // resources.workers,
        client,
        note=note,
    )
