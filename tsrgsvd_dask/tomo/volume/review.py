"""What a finished job gives reason to say."""

import math

import numpy as np

from ...errors import Notice
from ..geometry.domain import Array
from ..scan.names import runs
from ..solve.spectrum import most_lam
from .job import Job
from .slabs import ERROR, MASKED, NOISE, OUTLINED, OVERFLOW, RESIDUAL, SIGNAL

#: The misfit that is too large, as a share of the data, or of what changes in them for a wide object.
_POOR, _POOR_WITHIN = 0.05, 0.12


def corrected_unasked(job: Job, records: Array) -> list[Notice]:
    notices = [*job.scan.corrections, *job.findings.corrections]
    counts = (job.zingers, "projections"), (job.field_zingers, "flats and darks")
    if found := " and ".join(f"{count} in the {where}" for count, where in counts if count):
        message = f"Zingers, the bright specks of single frames, were replaced: {found}."
        notices.append(Notice("zingers", message, "--no-correct zingers switches this off."))
    if outlined := np.count_nonzero(records[:, OUTLINED]):
        message = (
            f"In {outlined} of {len(records)} slices the shadows are those of a disc, which was taken as "
            "the object's outline at the missing angles too."
        )
        notices.append(Notice("outline", message, "If it is not, give --no-correct outline."))
    return notices


def corrections(job: Job, records: Array) -> dict[str, str]:
    """Everything that was done to the data, asked for or not, by name."""
    settings, done = job.settings, dict[str, str]()
    for notice in corrected_unasked(job, records):
        done[notice.code] = f"{done.get(notice.code, '')} {notice.message}".lstrip()
    if settings.exclude:
        done["exclude"] = f"Views {runs(settings.exclude)} were left out."
    if settings.tilt:
        done["tilt"] = f"A tilt of {settings.tilt:g}° was undone."
    if settings.delta_beta:
        done["phase"] = f"The phase was retrieved by Paganin's filter, over {settings.blur[1]:.3g} pixels."
    if settings.beam_hardening:
        terms = "".join(f" {factor:+g} p^{power}" for power, factor in enumerate(settings.beam_hardening, 2))
        done["beam-hardening"] = f"Each line integral p became p{terms}."
    if settings.remove_stripes:
        done["stripes"] = "Stripes were removed."
    return done


def review(job: Job, records: Array, restarted: bool) -> tuple[Notice, ...]:
    notices = []
    if restarted:
        cause = "The unfinished work on this output was not used: the input or the settings have changed."
        notices.append(Notice("restarted", cause, "All slices were computed anew."))
    most = most_lam(job.survey.layout.domain.n, len(job.angles))
    if isinstance(job.settings.lam, str) and job.settings.reg != "tv" and float(job.lam) > 0.98 * most:
        cause = "The sample slices show only noise, so λ is at its upper bound and the volume is blurred."
        notices.append(Notice("no-signal", cause, "Choose rows with the object by --slices, or give --lam."))
    notices += [
        *job.scan.notices,
        *job.findings.notices,
        *corrected_unasked(job, records),
        *job.survey.notices,
    ]
    notices += _of_slices(records, job.settings.rtol)
    residual, signal, noise = records[:, [RESIDUAL, SIGNAL, NOISE]].sum(axis=0)
    if job.survey.layout.truncated:
        missed = f"{job.misfit:.0%} of what changes between the views" * (job.misfit > _POOR_WITHIN)
    else:
        missed = f"{math.sqrt(residual / (signal or 1)):.0%}" * bool(
            residual > max(_POOR**2 * signal, 9 * noise)
        )
    # A wide object leaves room to fit even wrong angles, so those are sought whatever the misfit.
    if arc := (missed or job.survey.layout.truncated) and job.wrong_arc():
        notices.append(Notice("poor-fit", "The views do not fit their angles.", arc))
    elif missed:
        message = f"The volume misses the data by {missed}, far more than their noise."
        notices.append(Notice("poor-fit", message, job.suspects()))
    return tuple(notices)


def _of_slices(records: Array, rtol: float) -> list[Notice]:
    notices = []

    def slices(flags: Array) -> str:
        return f"{np.count_nonzero(flags)} of {len(flags)} slices (first: {np.argmax(flags)})"

    if (failed := ~(records[:, ERROR] <= rtol)).any():
        worst = records[:, ERROR].max()
        message = f"{slices(failed)} did not reach rtol {rtol:g}; the worst error is {worst:.2g}."
        notices.append(Notice("not-converged", message, "Give a larger --lam or --rtol."))
    if (blank := records[:, MASKED] == 1).any():
        message = f"{slices(blank)} have no valid data and were written as zeros."
        notices.append(Notice("blank-slices", message, "Check the flats and darks of those rows."))
    if (starved := (records[:, MASKED] > 0.05) & ~blank).any():
        message = "over 5% of the values are dead, not above the dark level or not finite."
        advice = "They were left out; dense parts may come out too light."
        notices.append(Notice("many-masked", f"In {slices(starved)}, {message}", advice))
    if (overflow := records[:, OVERFLOW] > 0).any():
        message = f"In {slices(overflow)} the object is wider than the detector, unlike in the sample slices."
        notices.append(Notice("wide-slices", message, "They have a bright rim; redo them with --slices."))
    return notices
