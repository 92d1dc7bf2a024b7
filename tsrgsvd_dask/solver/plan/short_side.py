"""How A is cut to bring it down to its short side, and what that takes."""

from dataclasses import dataclass
from enum import Enum, auto
from math import ceil, inf, prod

from ...blocks.memory import (
    BASELINE,
    MB,
    SPARSE_DENSITY,
    USABLE,
    Edges,
    Resources,
    Storage,
    dense_bytes,
    group,
    slab_rows,
    thickest,
    transformed_rows,
)
from ...regularizers.base import InverseCost
from ..options import Options
from .costs import Costs

#: Thinner panels spend more on adding to the Gram matrix than on multiplying.
_THICK_ENOUGH, _PANEL_BYTES = 1024, 32 * MB
#: With less room than this for panels, nothing fits.
_LEAST_SPARE = MB
#: Of the usable memory of a worker, and of the client's.
_WORKER_SHARE, _CLIENT_SHARE = 0.9, 0.75
#: Copies of a short × short matrix that are held at once around an eigensolver, and an SVD.
_EIGEN_COPIES, _SVD_COPIES = 7, 9
#: Operations per short³ in a plain and a generalized eigenproblem and in an SVD, at the rate of a product.
_EIGEN_WORK, _PENCIL_WORK, _SVD_WORK = 11, 16, 40


class Form(Enum):
    """How the short side is held, from the fastest to the most exact."""

    SINGLE = auto()
    DOUBLE = auto()
    TRIANGLE = auto()


@dataclass(frozen=True)
class Cuts:
    """How A, or if ``flipped`` Aᴴ, is read in panels of whole rows, a strip of them to a task.

    Where its chunks do not allow that, it is first copied to scratch in ``pieces``, given by their edges
    along A's rows and columns.
    """

    flipped: bool
    panels: Edges
    strips: Edges
    task_bytes: float
    pieces: tuple[Edges, Edges] | None = None


@dataclass(frozen=True)
class ShortSide:
    """One way to the short side.

    ``cuts`` are those of the tall matrix that is squared. That is A; or Aᴴ, if ``wide``; or the standard
    form of Aᴴ, which is made from rows of A that are read by ``row_cuts``. ``reads`` counts those of A.
    The limits are the memory that would let it fit; a worker's is 0 where there is none.
    """

    wide: bool
    form: Form
    cuts: Cuts
    row_cuts: Cuts | None
    reads: int
    cost: float
    worker_bytes: int
    client_bytes: int
    scratch_bytes: int
    fits: bool
    worker_limit: int

    @property
    def client_limit(self) -> int:
        return int(self.client_bytes / _CLIENT_SHARE)


def allowed(storage: Storage, options: Options) -> bool:
    """The short side is the sketch at full width, so it yields to every option that limits the sketch."""
    free = options.method == "auto" and options.rank is None and options.tol is None
    return free and storage.kind != "operator" and (options.max_rank or inf) >= min(storage.shape)


def holds_entries(storage: Storage, resources: Resources) -> bool:
    """Bounds, TV and error bars work on a wide A itself, and on a few copies of it, in this process."""
    return 5 * prod(storage.shape) * storage.word <= _CLIENT_SHARE * resources.client_memory


def short_sides(
    storage: Storage, resources: Resources, single: bool, inverse: InverseCost | None, scratch_room: int
) -> list[ShortSide]:
    """The forms to try in turn, on the better side. ``inverse`` is None where L is the identity."""
    m, n = storage.shape
    sides = [False] if m > n else [True] if inverse is None else [True, False]
    offers = [_offer(storage, resources, wide, Form.DOUBLE, inverse, scratch_room) for wide in sides]
    best = min(offers, key=lambda offer: (not offer.fits, offer.cost))
    # A failure in single precision costs a read, which matters little in memory. A triangle of single
    # entries is judged by their precision, so it gains nothing on a Gram matrix in double.
    forms = [Form.SINGLE] * (single and storage.local) + [Form.DOUBLE]
    forms += [Form.TRIANGLE] * (best.wide or not single)
    return [_offer(storage, resources, best.wide, form, inverse, scratch_room) for form in forms]


def with_stored_basis(storage: Storage, resources: Resources, scratch_room: int) -> ShortSide | None:
    """For a factorization of a tall A out of core. Scratch must also hold two versions of its basis."""
    m, n = storage.shape
    if storage.local or m <= n:
        return None
    offer = _offer(storage, resources, False, Form.TRIANGLE, None, scratch_room - 2 * m * n * storage.word)
    return offer if offer.fits else None


def _offer(
    storage: Storage, resources: Resources, wide: bool, form: Form, inverse: InverseCost | None, room: int
) -> ShortSide:
    (m, n), word = storage.shape, storage.word
    short, long = (m, n) if wide else (n, m)
    transformed, square = wide and inverse is not None, short * short * word
    factor = inverse.nbytes if inverse and transformed else 0
    # Two partial sums and their total, in half a square each unless they are triangles; two more wait.
    part = square * (1.0 if form is Form.TRIANGLE else 0.5 + 256 / max(short, 512))
    spare = (_WORKER_SHARE * resources.usable - factor - 2 * part) / resources.threads
    row_cuts = _cuts(storage, resources, False, spare, copies=3) if transformed else None
    cuts = _cuts(storage, resources, wide, spare - part, copied=transformed)
    copies = (cuts.pieces is not None) + (row_cuts is not None and row_cuts.pieces is not None)
    scratch = copies * m * n * word

    dense = (_EIGEN_COPIES if form is not Form.TRIANGLE else _SVD_COPIES) * square
    if form is Form.TRIANGLE and not wide:
        dense = dense_bytes(storage, n)
    client = BASELINE + factor + dense * (0.7 if form is Form.SINGLE else 1)
    task = max(3 * part, part + cuts.task_bytes, row_cuts.task_bytes if row_cuts else 0)
    worker = BASELINE + factor + resources.threads * task + 2 * part
    if storage.local:
        rows = m * (0.5 if form is Form.SINGLE else 1) + min(m, 8 * transformed_rows(n, word))
        client = worker = client + storage.nbytes + transformed * rows * n * word
    elif resources.memory == resources.client_memory and resources.workers == 1:
        client = worker = max(client, worker)
    fits = client <= _CLIENT_SHARE * resources.client_memory and scratch <= 0.9 * room
    fits = fits and (storage.local or task <= spare)

    density = storage.entries / (m * n)
    share = min(1, (density / SPARSE_DENSITY) ** 2) if not transformed and not copies else 1
    work = long * short**2 * {Form.SINGLE: 0.5 * share, Form.DOUBLE: share, Form.TRIANGLE: 5}[form]
    solver = _SVD_WORK if form is Form.TRIANGLE else _PENCIL_WORK if inverse and not wide else _EIGEN_WORK
    if inverse and transformed:
        work += inverse.factor_flops + m * inverse.column_flops * (0.5 if form is Form.SINGLE else 1)
    reads = 2 if wide and not transformed and not copies else 1
    reads += 2 * (transformed and form is Form.SINGLE)
    cost = Costs(storage, 1).reading(reads, 4 * scratch) + work + solver * short**3
    least = resources.threads * max(3 * part, part + 4 * _PANEL_BYTES) + factor + 2 * part
    limit = 0 if storage.local else int((least / _WORKER_SHARE + BASELINE) / USABLE)
    return ShortSide(wide, form, cuts, row_cuts, reads, cost, int(worker), int(client), scratch, fits, limit)


def _cuts(
    storage: Storage, resources: Resources, flipped: bool, spare: float, copies: int = 1, copied: bool = False
) -> Cuts:
    """A task holds a panel, and ``copies`` of a slab of it. ``copied`` says that it is in scratch anyway."""
    length, width = storage.shape[::-1] if flipped else storage.shape
    if storage.local or spare < _LEAST_SPARE:
        return Cuts(flipped, (0, length), (0, length), 0 if storage.local else 2 * _LEAST_SPARE)
    chunks = storage.columns if flipped else storage.rows
    if min(thickest(storage.rows), thickest(storage.columns)) == 1 and storage.copies == 1:
        chunks = range(length + 1)  # A mapped file gives any part of a row or column by itself.
    slab = slab_rows(width, storage.word)

    def load(rows: int, entry_bytes: float) -> float:
        return width * (rows * entry_bytes + copies * min(rows, slab) * storage.word)

    entry_bytes, pieces = storage.entry_bytes * storage.copies, None
    if copied or load(thickest(chunks), entry_bytes) > spare:
        chunks, entry_bytes, pieces = range(length + 1), 2 * storage.word, _pieces(storage, spare)
    wanted = _PANEL_BYTES / (width * storage.entry_bytes)
    wanted = min(max(wanted, _THICK_ENOUGH * (width < length)), length / 8)
    panels = group(chunks, max(1, min(wanted, spare / 2 / load(1, entry_bytes))))
    # As many strips whatever the length, so that the partial sums that wait do not grow with it.
    count, slots = len(panels) - 1, resources.workers * resources.threads
    strips = count if storage.kind == "dask" and pieces is None else min(count, 4 * slots)
    task = load(thickest(panels), entry_bytes)
    if pieces is not None and not copied:
        entries = thickest(pieces[0]) * thickest(pieces[1])
        task = max(task, entries * (storage.entry_bytes * storage.copies + 2 * storage.word))
    return Cuts(flipped, panels, tuple(panels[i * count // strips] for i in range(strips + 1)), task, pieces)


def _pieces(storage: Storage, spare: float) -> tuple[Edges, Edges]:
    """Rectangles of whole chunks, as near to square as those allow."""
    entries = max(1, min(_PANEL_BYTES, spare / 8) / storage.word)
    columns = group(storage.columns, min(ceil(entries**0.5), entries / thickest(storage.rows)))
    return group(storage.rows, entries / thickest(columns)), columns
