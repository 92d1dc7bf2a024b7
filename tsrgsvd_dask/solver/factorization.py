"""A factorization of {WA, L} that solves for new data without reading A."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..dense.arrays import Array, adjoint, double
from ..dense.rules import Lam, PerColumn
from ..errors import Notice, announce
from ..formats.access.locations import PathLike, StorageOptions
from ..operators.data import Data
from ..operators.types import DataLike
from ..operators.weighting import Weighting
from ..results.display import Rows, html_table
from ..results.solution import RouteName, Settings, Step
from ..stream.engine import Engine, InlineEngine
from ..stream.progress import wanted
from ..stream.tall import Tall
from .choose.groups import with_groups
from .compress.projection import Projection
from .constrain.bounds import BoundsLike
from .extras import Extended, Extras
from .gaps import solve_apart
from .inputs import check_reach
from .job import Answer
from .options import Options
from .output import open_output
from .reweighting import reweighted
from .right_hand_sides import Feed
from .routes.interface import Request
from .small_problem import Stage, Stages
from .solution import Solution

if TYPE_CHECKING:
    import dask.array as da

    from ..stream.preflight import Probed

#: The size of a block of b or x when many columns are solved for.
_BATCH_BYTES = 32 << 20


@dataclass
class _Direct:
    """Solves from the projection alone."""

    projection: Projection
    rtol: float

    def solve(self, request: Request) -> Answer:
        return replace(
            self.projection.solve(request.batch, request.rule, self.rtol), route=self.projection.route
        )

    def stages(self, request: Request, solved: Answer | None = None) -> Stages:
        resolved = request.rule.name == "fixed" or self.solve(request).resolved
        yield Stage(self.projection.small_problem(request.batch), self.projection.route, resolved)


@dataclass(frozen=True, eq=False)
class Factorization:
    """The two-sided randomized GSVD: ``WA ≈ U diag(c) Z``, and ``L Z⁺ = V diag(s)`` on the range of Z⁺.

    Made by ``factorize`` or ``load``. The tall factors stay where they were computed; U, V and Z are
    lazy Dask arrays over them.

    Attributes
    ----------
    shape : (m, n)
    rank : int
        Of the sketch of WA.
    residual_bound : float
        A bound on the Frobenius norm of what the sketch leaves out of WA.
    passes : int
        The reads of A that it took.
    warnings, history, settings
        As for a ``Solution``.
    """

    shape: tuple[int, int]
    rank: int
    residual_bound: float
    passes: int
    warnings: tuple[Notice, ...]
    history: tuple[Step, ...] = field(repr=False)
    settings: Settings = field(repr=False)
    _projection: Projection = field(repr=False)
    _weighting: Weighting = field(repr=False)
    _inputs: list[object] = field(repr=False)
    _lock: AbstractContextManager[bool] = field(repr=False, default_factory=threading.RLock)

    @property
    def route(self) -> RouteName:
        """The short side is the sketch at full width."""
        return self._projection.route

    @property
    def _engine(self) -> Engine:
        return self._projection.sketch.P.engine

    @property
    def _dtype(self) -> np.dtype[np.inexact]:
        return double(self.settings["dtype"], self._projection.space.L.L.dtype)

    @property
    def _shown(self) -> slice:
        """The default's Q is wider than P by null(L). The directions that this adds are of no interest."""
        pair = self._projection.pair
        return slice(0 if self._projection.published else max(len(pair.c) - self.rank, 0), None)

    @property
    def c(self) -> Array:
        """(k,), the paper's D₁. ``c² + s² = 1``, and ``c / s`` is ascending."""
        return self._projection.pair.c[self._shown].copy()

    @property
    def s(self) -> Array:
        """(k,), the paper's D₂, followed by a zero for each direction in null(L)."""
        return self._projection.pair.s[self._shown].copy()

    @cached_property
    def U(self) -> "da.Array":
        """(m, k), the paper's U₂. Its columns are orthonormal; only ``method="paper"`` may add zero ones."""
        P, U = self._projection.sketch.P, self._projection.pair.U
        with self._lock:
            return P.times(U[:, self._shown]).to_dask(self._dtype)

    @cached_property
    def V(self) -> "da.Array":
        """(p, k), the paper's V₁, completed to k orthonormal columns as far as p allows."""
        with self._lock:
            # The columns of LX are orthogonal already, but dividing by a small s would spoil that.
            V, R = self._projection.space.L.times(self._X()).qr()
            diagonal = np.diagonal(self._engine.fetch(R)[0])
            signs = np.where(diagonal == 0, 1, np.sign(diagonal))
            return V.times(np.eye(V.width, len(self.c)) * signs[:, None]).to_dask(self._dtype)

    @cached_property
    def Z(self) -> "da.Array":
        """(k, n), the paper's Z."""
        projection, pair = self._projection, self._projection.pair
        with self._lock:
            if projection.published:
                Zt = projection.space.Q.times(adjoint(pair.Z))
            else:
                # Z = Xᴴ(BᴴB + μ²LᴴL), rescaled, which makes U diag(c) Z the whole sketch PB.
                weight = projection.accuracy.scale**2
                D = self.c**2 + weight * self.s**2
                Zt = projection.sketch.Bt.times(pair.U[:, self._shown] * self.c / D)
                Zt = Zt.plus(projection.space.L.gram(self._X()), weight / D)
            return Zt.to_dask(self._dtype).conj().T

    def _X(self) -> Tall:
        return self._projection.space.Q.times(self._projection.pair.X[:, self._shown])

    def solve(
        self,
        b: DataLike,
        lam: Lam = "auto",
        *,
        noise: PerColumn | None = None,
        groups: DataLike | None = None,
        x0: DataLike | None = None,
        bounds: BoundsLike | None = None,
        uncertainty: bool = False,
        rtol: float = 1e-3,
        shared_lam: bool = False,
        out: PathLike | None = None,
        overwrite: bool = False,
        storage_options: StorageOptions | None = None,
        progress: bool | None = None,
    ) -> Solution:
        """Solve for new data without reading A. The arguments are those of ``solve``.

        ``converged`` is False if the rank is too low for the λ in question. ``residual_norm`` is that of
        the sketch, which differs from A's by at most ``residual_bound`` · ‖x‖.
        """
        arguments = dict(locals())
        projection, rtol = self._projection, Options(rtol=rtol).rtol
        data = Data(b, x0, self.shape, storage_options)
        weighting = data.adapt(self._weighting, self.settings.get("real", False))
        extras = Extras.parse(projection.space.L.L, bounds, uncertainty, self.settings["method"])
        rule, noise = extras.rule(lam, noise, data.count, shared_lam)
        if len(data.alike) > 1:
            return solve_apart(Factorization.solve, arguments, data, rule, self._inputs)
        if weighting is not self._weighting:
            with self._lock:
                made = self.settings["dtype"], self.settings["seed"]
                projection = reweighted(projection, self._weighting, weighting, *made)
        rule = with_groups(rule, groups, self.shape, weighting, storage_options)
        P, Q = projection.sketch.P, projection.space.Q
        tallest = max(np.diff(P.edges).max(), np.diff(Q.edges).max())
        width = max(64, _BATCH_BYTES // (8 * tallest))
        dtypes = self.settings["dtype"], projection.space.L.L.dtype
        feed = Feed(data, weighting.weights, self._engine, P.edges, Q.edges, width, dtypes)
        settings = self.settings | {"rtol": rtol} | extras.settings()
        solver = Extended(_Direct(projection, rtol), extras, feed, settings, noise)
        notices = [
            n
            for n in self.warnings
            if n.code not in ("rank-limited", "shared-null-space", "unshared-scratch")
        ]
        with (
            open_output(out, overwrite, storage_options, [*self._inputs, *data.inputs]) as output,
            self._working(progress, data.lazy_sources, output.targets),
        ):
            output.fill(solver, feed, rule, [], notices, settings)
        announce(output.solution.warnings)
        return output.solution

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: StorageOptions | None = None,
        progress: bool | None = None,
    ) -> None:
        """Write a Zarr group that ``load`` reads back. The workers write the tall factors."""
        from ..stores.solution import run_record
        from ..stores.staging import staged_group
        from .saved.factorization import KIND, write_projection

        staged = staged_group(
            path, kind=KIND, overwrite=overwrite, storage_options=storage_options, inputs=self._inputs
        )
        with staged as group, self._working(progress, [], [group]):
            write_projection(group, self._projection, self._weighting, self._dtype)
            group.attrs |= run_record(self.warnings, self.history, self.settings)

    @contextmanager
    def _working(
        self, progress: bool | None, sources: "Iterable[Probed]", targets: "Iterable[Probed]"
    ) -> Iterator[None]:
        engine = self._engine
        with self._lock:
            if not isinstance(engine, InlineEngine):
                engine.progress, engine.label = wanted(progress), "solving"
            if engine.client is not None:
                check_reach(engine.client, sources, targets)
            yield

    def __reduce__(self) -> tuple[object, ...]:
        if not isinstance(self._engine, InlineEngine):
            raise TypeError(
                "this Factorization is held by Dask; pass it on with F.save(path) and ts.load(path)"
            )
        record = self.warnings, self.history, self.settings
        return wrap, (self._projection, self._weighting, self._inputs, *record)

    def _summary(self) -> Rows:
        return [
            ("A", f"{self.shape[0]:,} × {self.shape[1]:,} {self.settings['dtype']}"),
            ("L", str(self.settings["L"])),
            ("method", str(self.settings["method"])),
            ("route", self.route),
            ("rank", str(self.rank)),
            ("residual bound", f"{self.residual_bound:.3g}"),
            ("passes over A", str(self.passes)),
        ]

    def _repr_html_(self) -> str:
        return html_table("Factorization", self._summary(), self.warnings)


def wrap(
    projection: Projection,
    weighting: Weighting,
    inputs: list[object],
    warnings: tuple[Notice, ...],
    history: tuple[Step, ...],
    settings: Settings,
) -> Factorization:
    sketch, passes = projection.sketch, sum(step.passes for step in history)
    sizes = (weighting.length, sketch.Bt.length), sketch.rank, sketch.residual_bound, passes
    return Factorization(*sizes, warnings, history, settings, projection, weighting, inputs)
