"""The route for any spectrum, where min(m, n)² fits: bring A down to its short side, and decompose that."""

from dataclasses import replace
from functools import cached_property

from ...dense.outsized import MOST_OUTSIZED
from ...errors import ClusterError
from ...stream.scratch import Scratch, open_scratch, scratch_room
from ..compress.projection import project
from ..compress.slabs import Slabs, slabs_of
from ..compress.standard_form import standard_form
from ..compress.tall_side import TallSide, triangular_sketch
from ..compress.wide_side import Unpenalised, WideSide
from ..job import Answer, Job, unmeasured
from ..options import Options
from ..plan.decision import Limit, Move
from ..plan.short_side import Form, ShortSide, allowed, holds_entries, short_sides
from ..plan.warning import UNSHARED_SCRATCH
from .interface import Known, Request
from .short_forms import ShortForms


class ShortSiding:
    """Each move tries the next form, until one answers. That one then serves the later batches."""

    def __init__(self, job: Job, options: Options, known: Known) -> None:
        self._job, self._options, self._known = job, options, known
        self.taken: ShortSide | None = None
        self.unfit: ShortSide | None = None

    @cached_property
    def _offers(self) -> list[ShortSide]:
        job, storage = self._job, self._job.A.matrix.storage
        if job.resources is None or not allowed(storage, self._options):
            return []
        inverse = None if job.L.is_identity else job.L.L.inverse_cost()
        room = 0 if storage.local else scratch_room()
        offers = short_sides(storage, job.resources, job.A.eps > 1e-10, inverse, room)
        self.unfit = next((offer for offer in offers if offer.form is Form.DOUBLE and not offer.fits), None)
        return [offer for offer in offers if offer.fits]

    @property
    def offer(self) -> ShortSide | None:
        """The next form to try."""
        return self._offers[0] if self._offers else None

    @cached_property
    def forms(self) -> ShortForms | None:
        """For bounds, TV and error bars. None if they need a wide A in this process, and it does not fit."""
        job, plan = self._job, self.taken or self.offer
        if plan is None or job.resources is None:
            return None
        storage = job.A.matrix.storage
        if (plan.wide and not holds_entries(storage, job.resources)) or job.A.passes >= job.pass_limit:
            return None
        cuts = plan.row_cuts or plan.cuts
        if cuts.pieces and not self._can_start(plan):
            return None
        slabs = slabs_of(job.A, cuts, self._scratch if cuts.pieces else None)
        return ShortForms(job, slabs, plan.wide, cuts.flipped)

    def advance(self, request: Request, move: Move, previous: Answer | None) -> Answer:
        if previous is not None or self.taken is None:
            self.taken, self._known.side = self._offers.pop(0), None
        if answer := self._answer(request, self.taken):
            resolved = answer.resolved and not self._may_be_blinded(answer)
            return replace(answer, route="short-side", resolved=resolved)
        self.taken = None
        return replace(previous or unmeasured(self._job, request.batch), limit=Limit.RANK, resolved=False)

    def _may_be_blinded(self, answer: Answer) -> bool:
        """Whether the rule saw only what could be outsized columns. A sketch tells if they are."""
        if answer.choice.rule == "fixed" or not answer.whole:
            return False
        projection, (m, n) = self._known.projection, self._job.A.shape
        few = answer.whole.rank <= min(MOST_OUTSIZED, min(self._job.A.rows, n) // 2)
        return few and m < n and (projection is None or projection.accuracy.share < 1)

    def _answer(self, request: Request, plan: ShortSide) -> Answer | None:
        job, known, batch, rule, rtol = (
            self._job,
            self._known,
            request.batch,
            request.rule,
            self._options.rtol,
        )
        if known.side is not None:
            return known.side.solve(batch, rule, rtol)
        job.begin("the short side")
        if not self._can_start(plan):
            self._offers.clear()
            return None
        slabs, rows, null = self._made(single=True) if plan.form is Form.SINGLE else self._in_double
        if plan.wide:
            known.side = WideSide.make(job, slabs, rows, null, plan.form is not Form.TRIANGLE)
            return known.side.solve(batch, rule, rtol) if known.side else None
        if plan.form is not Form.TRIANGLE:
            known.side, reading = TallSide.make(job, slabs, batch) or (None, None)
            return known.side.solve(batch, rule, rtol, reading) if known.side else None
        sketch, known.projection = triangular_sketch(job, slabs, batch.b), None
        known.projection = project(job, sketch)
        answer = known.projection.solve(batch, rule, rtol, sketch.carried)
        job.record("short-side", known.rank, answer.error.max())
        return answer

    def _can_start(self, plan: ShortSide) -> bool:
        """Two things show only now: a null(L) too wide to hold, and workers that do not share the scratch."""
        if plan.row_cuts is not None and self._job.L.L.nullity() is None:
            return False
        return not plan.scratch_bytes or is_shared(self._job, self._scratch)

    @cached_property
    def _scratch(self) -> Scratch:
        return self._job.cleanup.enter_context(open_scratch())

    @cached_property
    def _in_double(self) -> tuple[Slabs, Slabs | None, Unpenalised]:
        """Kept for the next form, since it may have taken a read."""
        return self._made(single=False)

    def _made(self, single: bool) -> tuple[Slabs, Slabs | None, Unpenalised]:
        """The matrix to square; and for a standard form, A by rows and what it makes of null(L)."""
        job, plan = self._job, self.taken
        assert plan is not None
        scratch = self._scratch if plan.scratch_bytes else None
        if plan.row_cuts is None:
            slabs = slabs_of(job.A, plan.cuts, scratch)
            return (
                replace(slabs, dtype=job.A.dtype) if single else slabs,
                None,
                Unpenalised.nothing(job.A.shape),
            )
        rows = slabs_of(job.A, plan.row_cuts, scratch)
        Z, images, lengths = standard_form(job, rows, plan.cuts, scratch, single)
        return Z, rows, Unpenalised.of(job, images, lengths)


def is_shared(job: Job, scratch: Scratch) -> bool:
    """Whether the workers can use the scratch folder. If not, the job gets a notice."""
    if (client := job.A.engine.client) is None:
        return True
    from ...stream.preflight import check_cluster

    try:
        check_cluster(client, [], [scratch])
    except ClusterError:
        job.notices.append(UNSHARED_SCRATCH)
        return False
    return True
