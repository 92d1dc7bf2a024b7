import dask.array as da
import pytest

import tsrgsvd_dask as ts
from tsrgsvd_dask.solver.plan import decision
from tsrgsvd_dask.solver.plan.short_side import Form
from tsrgsvd_dask.solver.routes import short_side


@pytest.fixture
def on_route(monkeypatch):
    """``solve`` on the named route alone, or as "planned", with A in ``chunks`` if they are given."""

    def solve(route, A, *arguments, chunks=None, **options):
        def decide(facts):
            if facts.last is not None:
                return decision.Stop()
            return decision.Move(decision.Way.SKETCH if route == "sketch" else decision.Way.SHORT_SIDE)

        def offers(*given, every=short_side.short_sides):
            return [offer for offer in every(*given) if offer.form is Form[route.upper()]]

        A = A if chunks is None else da.from_array(A, chunks)
        with monkeypatch.context() as patch:
            if route == "iterate":
                options["max_rank"] = 8
            elif route != "planned":
                patch.setattr("tsrgsvd_dask.solver.driver.decide", decide)
            if route in ("double", "triangle"):
                patch.setattr(short_side, "short_sides", offers)
            return ts.solve(A, *arguments, rng=0, **options)

    return solve
