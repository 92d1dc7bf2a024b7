"""What `reconstruct` returns."""

from dataclasses import dataclass, field
from typing import Any

import dask.array as da

from ...errors import Notice
from ...results.display import html_table
from ..geometry.domain import Array


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A volume, and how far to trust it.

    Attributes
    ----------
    volume : (z, y, x) float32
        Attenuation per voxel. A NumPy array; a lazy Dask array when it was written to ``out``.
    center : float
        The detector column of the rotation axis in the middle slice, before binning.
    lam : float
        The λ of all slices.
    pixel_size : float or None
        The width of a voxel in millimetres, where known.
    relative_residual : float
        ``‖W(Ax − b)‖ / ‖b‖`` over all slices. For a wide object it includes the continued rays.
    masked_fraction : float
        The share of the (binned) values that were left out.
    passes : int
        Products with AᵀA that the median slice took; those of a sample slice include the search for λ.
    error_estimate : float
        The largest estimate of ``‖x − x_λ‖ / ‖x_λ‖`` among the slices.
    converged : bool
        Whether every slice met ``rtol``.
    resumed_slices : int
        Slices that an interrupted run had finished.
    settings : dict
        The input and the options as JSON values.
    tilt : float
        The lean of the axis that was undone, in degrees: positive if its column grows with the row.
    corrections : dict
        What was done to the data, in a sentence for each name. What nobody asked for is a warning too.
    """

    volume: Array | da.Array = field(repr=False)
    center: float
    lam: float
    pixel_size: float | None
    relative_residual: float
    masked_fraction: float
    passes: int
    error_estimate: float
    converged: bool
    resumed_slices: int
    seconds: float
    warnings: tuple[Notice, ...]
    settings: dict[str, Any] = field(repr=False)
    tilt: float = 0.0
    corrections: dict[str, str] = field(default_factory=dict)

    def _summary(self) -> list[tuple[str, str]]:
        voxel = "" if self.pixel_size is None else f", voxels of {1000 * self.pixel_size:.4g} µm"
        earlier = f", after {self.resumed_slices} slices done earlier" if self.resumed_slices else ""
        masked = f"{100 * self.masked_fraction:.2g}% masked"
        return [
            ("shape", " × ".join(map(str, self.volume.shape)) + voxel),
            ("center", f"{self.center:g}" + f", tilted by {self.tilt:.3g}°" * bool(self.tilt)),
            ("corrected", ", ".join(self.corrections) or "nothing"),
            ("lambda", f"{self.lam:.4g}"),
            ("residual", f"{self.relative_residual:.2%} of the data; {masked}"),
            ("converged", f"{'yes' if self.converged else 'NO'} (error estimate {self.error_estimate:.2g})"),
            ("time", f"{self.seconds:.1f} s{earlier}"),
        ]

    def _repr_html_(self) -> str:
        return html_table("Reconstruction", self._summary(), self.warnings)
