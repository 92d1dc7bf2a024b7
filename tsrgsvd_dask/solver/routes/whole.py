"""WA itself in the form that the constrained solvers take, for a problem that no compression serves."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ...blocks.memory import Edges
from ...dense.arrays import Array, double
from ...stream.tall import Tall
from ..constrain.misfit import OutOfReads
from ..job import Batch, Job
from ..small_problem import SmallProblem


def is_sparse(job: Job) -> bool:
    """Such an A is its own best form."""
    return job.A.matrix.storage.kind == "memory" and job.A.matrix.storage.sparse


def whole_problem(job: Job, batch: Batch) -> SmallProblem:
    """B is WA if that is sparse and in memory, and else an operator whose every product reads A."""
    A, beta = job.A, batch.b.to_numpy()
    beta, outside = beta.astype(double(beta.dtype)), np.zeros(batch.b.width)
    if is_sparse(job):
        ((panel,),) = A.strips()
        return SmallProblem(
            scipy.sparse.csr_array(panel.values(), dtype=double(A.dtype)), beta, outside, A.rows
        )

    def reading(product: Callable[[Tall], Tall], edges: Edges) -> Callable[[Array], Array]:
        def apply(X: Array) -> Array:
            block, width = X.reshape(len(X), -1), A.layout.pass_width
            parts = []
            for start in range(0, block.shape[1], width):
                if job.steps_left < 1:
                    raise OutOfReads
                job.begin("iterating")
                parts.append(product(Tall.of(A.engine, edges, block[:, start : start + width])).to_numpy())
            return np.hstack(parts, dtype=double(A.dtype, X.dtype)).reshape(-1, *X.shape[1:])

        return apply

    forward, back = reading(A.forward, A.column_edges), reading(A.backward, A.row_edges)
    B = LinearOperator(A.shape, forward, back, forward, double(A.dtype), back)
    normal = reading(A.normal, A.column_edges)
    return SmallProblem(B, beta, outside, A.rows, eps=A.eps, normal=normal, reads_left=lambda: job.steps_left)
