"""The entry points: solve, factorize, load and plan."""

import weakref
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from ..dense.rules import Lam, PerColumn
from ..errors import InputError, Notice, announce
from ..formats.access.locations import PathLike, StorageOptions
from ..operators.types import DataLike, MatrixLike, PenaltyLike, WeightsLike
from ..results.plan import Plan
from ..stream.resources import assumed_resources, machine_memory
from .choose.groups import with_groups
from .compress.projection import Projection
from .compress.published import published_projection
from .compress.sketcher import Sketcher
from .constrain.bounds import BoundsLike
from .driver import Driver
from .extras import Extended, Extras
from .factorization import Factorization, wrap
from .gaps import solve_apart
from .inputs import Problem, closed_on_error, start_engine
from .options import Grid, Method, Options, Seed, as_seed, positive_integer
from .output import open_output
from .plan.extras import with_extras
from .plan.forecast import batch_width, make_plan
from .plan.routes import with_routes
from .right_hand_sides import Feed
from .routes.factoring import factor, multiplied_out
from .solution import Solution

if TYPE_CHECKING:
    from distributed import Client


def solve(
    A: MatrixLike,
    b: DataLike,
    L: PenaltyLike = None,
    *,
    lam: Lam = "auto",
    noise: PerColumn | None = None,
    groups: DataLike | None = None,
    weights: WeightsLike = None,
    x0: DataLike | None = None,
    bounds: BoundsLike | None = None,
    uncertainty: bool = False,
    real: bool = False,
    rtol: float = 1e-3,
    method: Method = "auto",
    tol: float | None = None,
    rank: int | None = None,
    rng: Seed = None,
    client: "Client | None" = None,
    shared_lam: bool = False,
    max_rank: int | None = None,
    max_passes: int | None = None,
    grid: Grid | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimise ``‖W(Ax − b)‖² + λ²‖L(x − x₀)‖²``.

    Parameters
    ----------
    A : (m, n)
        A path or URL; a Zarr, Dask, NumPy or SciPy sparse array; or an operator with ``matvec`` and
        ``rmatvec``. Real or complex, in single or double precision.
    b : (m,) or (m, r)
        An array or a path, as are ``L``, ``weights`` and ``x0``. A masked or missing datum has weight 0.
    L : (p, n), optional
        None for the identity, a ``regularizers`` object, or any dense or sparse matrix. A list is stacked.
    lam : float, (r,) array, "auto", "gcv", "cv", "lcurve" or "discrepancy"
    noise : float or (r,) array, optional
        ``‖We‖`` for the error e in each column of b. It makes "auto" mean "discrepancy".
    groups : (m,), optional
        A label for each row. "cv" holds out rows with one label together, and otherwise each row alone.
        It makes "auto" mean "cv".
    weights : float, (m,) or (m, m), optional
        The diagonal of W, or a dense or sparse matrix that whitens the noise. A weight of 0 masks a row,
        whose entries in A and b may then be NaN.
    x0 : float, (n,) or (n, r), optional
    bounds : (lower, upper), optional
        On x itself, which must be real. Each end is None, a number or (n,).
    uncertainty : bool
        Also give ``std`` and ``resolution``. Not with bounds or total variation.
    real : bool
        Minimise over real x, although A or b is complex.
    rtol : float
        The wanted ``‖x − x_λ‖ / ‖x_λ‖``, where x_λ is the exact minimiser. With total variation,
        the wanted relative excess of the objective.
    method : "auto" or "paper"
    tol, rank : optional
        Fix the sketch by an absolute bound on ``‖WA − PPᴴWA‖_F``, or by its rank. The default method
        still iterates if that sketch does not meet ``rtol``.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same x, to rounding. The seed used is in the result's ``settings``.
    client : distributed.Client, optional
        By default the current one, else threads. An A that is in memory is solved in this process.
    shared_lam : bool
        Choose one λ for all columns of b, instead of one each.
    max_rank, max_passes : int, optional
        Limits on the sketch, and on the reads of A.
    grid : tuple of int, optional
        The shape of x as an image or volume, for plots. By default that of the regularizer.
    out : path or URL, optional
        Write the solution to this Zarr group, from the workers; ``x`` is then a lazy array.
    overwrite : bool
    storage_options : dict, optional
        For every URL, as fsspec takes them.
    progress : bool, optional
        Draw progress bars. By default, in a terminal or a notebook.

    Raises
    ------
    InputError
        For bad input, or a job that cannot fit in memory.
    ClusterError

    Warns
    -----
    ConvergenceWarning
        If ``rtol`` was not met. The best x so far is returned, with ``converged=False``.
    SolverWarning
    """
    arguments = dict(locals())
    options, seed = Options(method, rtol, tol, rank, max_rank, max_passes), as_seed(rng)
    problem = Problem(A, L, weights, grid, storage_options, real)
    data = problem.open_data(b, x0)
    extras = Extras.parse(problem.L, bounds, uncertainty, method)
    rule, noise = extras.rule(lam, noise, data.count, shared_lam)
    if len(data.alike) > 1:
        return solve_apart(solve, arguments, data, rule, problem.inputs)
    rule = with_groups(rule, groups, problem.shape, problem.weighting, storage_options)
    problem.matrix.check_adjoint()
    sources = [problem.read_from, *data.lazy_sources]

    with (
        open_output(out, overwrite, storage_options, [*problem.inputs, *data.inputs]) as output,
        closing(
            start_engine(problem.matrix.storage.local, client, progress, sources, output.targets)
        ) as engine,
    ):
        job = problem.job(engine, problem.resources(engine.client), options, seed, data.count)
        feed = Feed.for_job(job, data, batch_width(job.A.layout))
        settings = problem.settings(options, seed) | extras.settings()
        solver = Extended(Driver(job, options), extras, feed, settings, noise)
        job.notices += problem.notices()
        with job.cleanup:
            output.fill(solver, feed, rule, job.history, job.notices, settings)
    announce(output.solution.warnings)
    return output.solution


def factorize(
    A: MatrixLike,
    L: PenaltyLike = None,
    *,
    tol: float | None = None,
    rank: int | None = None,
    weights: WeightsLike = None,
    real: bool = False,
    method: Method = "auto",
    rng: Seed = None,
    client: "Client | None" = None,
    max_rank: int | None = None,
    grid: Grid | None = None,
    checkpoint: PathLike | None = None,
    storage_options: StorageOptions | None = None,
    progress: bool | None = None,
) -> Factorization:
    """Factor {WA, L} once, to solve for many b and λ without reading A again.

    Without ``tol`` or ``rank`` the sketch grows until only rounding errors are left out, or until
    memory or ``max_rank`` (by default 4096) stops it, with a warning. If A is tall and only the workers'
    memory is in the way, the basis of its range goes to a temporary folder for as long as the result lives.

    Parameters
    ----------
    checkpoint : path or URL, optional
        The sketch is saved there after every pass, and the same call resumes from it. It is left in
        place at the end.

    The other parameters are those of ``solve``.
    """
    options = Options(method, tol=tol, rank=rank, max_rank=max_rank)
    problem = Problem(A, L, weights, grid, storage_options, real)
    Extras.parse(problem.L, None, False, method)
    saved = None
    if checkpoint is not None:
        from .saved.checkpoint import Checkpoint

        if method == "paper":
            raise InputError('checkpoint needs method="auto"')
        saved = Checkpoint(checkpoint, storage_options, problem.inputs)
    seed = as_seed(saved.seed if saved and rng is None else rng)
    problem.matrix.check_adjoint()
    notices, settings = problem.notices(), problem.settings(options, seed)

    local = problem.matrix.storage.local
    engine = start_engine(local, client, progress, [problem.read_from], [])
    with closed_on_error(engine), ExitStack() as on_error:
        job = problem.job(engine, problem.resources(engine.client), options, seed, 0)
        on_error.enter_context(job.cleanup)
        if method == "paper":
            projection = multiplied_out(published_projection(job, options))
        else:
            sketcher = Sketcher(job, options)
            if saved is not None:
                sketcher.sketch = saved.resume(job, settings)
                sketcher.after_pass = lambda sketch: saved.save(job, sketch, settings)
            projection = factor(job, options, sketcher, may_store=saved is None)
            notices += job.notices + _shortfall(projection, options)
        engine.fetch()
        job.record("sketch", projection.sketch.rank)
        weakref.finalize(projection, on_error.pop_all().close)
    announce(notices)
    return wrap(projection, problem.weighting, problem.inputs, tuple(notices), tuple(job.history), settings)


def _shortfall(projection: Projection, options: Options) -> list[Notice]:
    sketch = projection.sketch
    met = sketch.saturated if options.tol is None else sketch.residual_bound <= options.tol
    if met or options.rank is not None:
        return []
    goal = "" if options.tol is None else f", and tol is {options.tol:g}"
    message = (
        f"The factorization stopped at rank {sketch.rank}, leaving out up to {sketch.residual_bound:.3g} "
        f"of A in the Frobenius norm{goal}."
    )
    if sketch.saturated:
        return [Notice("rank-limited", message, "The rest is rounding error; no rank would remove it.")]
    advice = "Solves at a small λ will not converge; raise max_rank or the memory, or solve from A itself."
    return [Notice("rank-limited", message, advice)]


def load(
    path: PathLike, *, client: "Client | None" = None, storage_options: StorageOptions | None = None
) -> Solution | Factorization:
    """Open a stored ``Factorization`` or ``Solution``.

    A factorization is read into memory if it is small and no ``client`` is given. Otherwise each solve
    streams it through ``client``, the current client, or threads. A solution's ``x`` is a lazy Dask array.
    """
    from ..stores import solution as solution_store
    from ..stores.staging import open_group
    from .saved import factorization as factor_store

    group = open_group(path, storage_options=storage_options)
    if group.kind == solution_store.KIND:
        return Solution(**vars(solution_store.load_solution(group)))
    if group.kind != factor_store.KIND:
        raise InputError(f"{group.name} is a store of kind {group.kind!r}, not a factorization or a solution")
    whole = client is None and factor_store.tall_bytes(group) <= machine_memory() / 8
    engine = start_engine(whole, client, False, [group["Q"]], [])
    with solution_store.intact(group):
        projection = factor_store.read_projection(group, engine, whole)
        weighting = factor_store.read_weighting(group)
        record = solution_store.read_run_record(group.attrs)
    return wrap(projection, weighting, [group.location], **record)


def plan(
    A: MatrixLike,
    L: PenaltyLike = None,
    *,
    columns: int = 1,
    bounds: BoundsLike | None = None,
    uncertainty: bool = False,
    method: Method = "auto",
    tol: float | None = None,
    rank: int | None = None,
    max_rank: int | None = None,
    client: "Client | None" = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions | None = None,
) -> Plan:
    """Forecast the routes of a solve, and the passes, bytes and memory of each. No value of A is read.

    Parameters
    ----------
    columns : int
        The number of right-hand sides.
    workers, memory_limit : optional
        Plan for so many single-threaded workers of this size, such as "1GB", instead of for ``client``,
        the current client, or this process's threads.

    The other parameters are those of ``solve``.

    Raises
    ------
    InputError
        If the job cannot fit. The message says what to change.
    """
    options = Options(method, tol=tol, rank=rank, max_rank=max_rank)
    problem = Problem(A, L, None, None, storage_options)
    if problem.matrix.storage.local:
        resources = problem.resources(None)
    elif workers is not None or memory_limit is not None:
        resources = assumed_resources(workers, memory_limit)
    else:
        from ..stream.dask_engine import current_client

        resources = problem.resources(current_client(client))
    matrix, columns = problem.matrix, positive_integer(columns, "columns")
    forecast = with_routes(matrix, problem.L, options, resources, columns)
    extras = Extras.parse(problem.L, bounds, uncertainty, method)
    if not (extras.constrained or extras.uncertainty):
        return forecast
    width = make_plan(matrix, options, resources, columns)[1].pass_width
    return with_extras(forecast, matrix.storage, resources, width, extras.constrained * columns)
