"""What a few sample slices show to have gone wrong in a scan, and the recipe that puts it right."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError, Notice
from ..correct import beam, motion, tilt, views
from ..correct.center import Axis
from ..correct.preprocess import Shadow, filled
from ..correct.recipe import Recipe, Stack, angular_order
from ..correct.values import without_flats
from ..correct.warp import shifted
from ..geometry.beams import Floats
from ..geometry.domain import Array
from ..scan.frames import Scan
from ..scan.names import runs
from .settings import Settings
from .survey import quality, sample_rows

_NONE = np.zeros((0, 2))


@dataclass(frozen=True)
class Findings:
    """``centers`` are the axis's column in some rows, before it was straightened."""

    recipe: Recipe
    centers: list[list[float]]
    corrections: tuple[Notice, ...]
    notices: tuple[Notice, ...]

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Findings":
        said = (tuple(Notice(**notice) for notice in saved[name]) for name in ("corrections", "notices"))
        return cls(Recipe.from_json(saved["recipe"]), saved["centers"], *said)


def examine(stack: Stack, scan: Scan, settings: Settings) -> Findings:
    sample = _Sample(stack, scan, settings)
    sample.drop_empty_views()
    sample.level_beam()
    sample.undo_motion()
    sample.drop_misplaced_views()
    sample.settle_angles()
    centers = sample.straighten() + np.array([0, settings.columns[0]])
    recipe = replace(
        sample.recipe,
        warp=replace(sample.recipe.warp, blur=settings.blur),
        hardening=settings.beam_hardening,
        remove_stripes=settings.remove_stripes,
    )
    if settings.delta_beta and not recipe.log:
        raise InputError(
            "phase retrieval needs intensities, and these values are none: give --flats or --log"
        )
    return Findings(recipe, centers.tolist(), tuple(sample.corrections), tuple(sample.notices))


class _Sample:
    """Each step changes the ``recipe``, and keeps the ``sinograms`` of the sample ``rows`` in step."""

    def __init__(self, stack: Stack, scan: Scan, settings: Settings) -> None:
        self.stack, self.scan, self.settings = stack, scan, settings
        self.rows = list(sample_rows(settings).values())
        self.corrections: list[Notice] = []
        self.notices: list[Notice] = []
        #: The numbers of the projections that were left out, by the reason.
        self.lost, self.strays = np.zeros((2, 0), int)
        count, angles = len(scan.views), scan.angles
        angles = np.linspace(0, 180, count) if angles is None else angles
        binning = settings.rows_per_slice, settings.binning
        self.recipe = Recipe(
            tuple(range(count)), tuple(angles.tolist()), (1.0,) * count, False, binning=binning
        )
        if stack.flat is None and settings.log is not False:
            counts = stack.frames.source.dtype.kind != "f"
            self.recipe, self.notices = without_flats(self.recipe, self._read(), counts, settings.log)
        else:
            self.recipe = replace(self.recipe, log=settings.log is not False)
        self.recipe = replace(self.recipe, despeckle=self.recipe.log and self._on("zingers"))
        if scan.exposures is not None and self.recipe.log and self._on("exposure"):
            self.recipe = replace(self.recipe, gains=tuple((scan.exposures * self.recipe.gains).tolist()))
            low, high = (f"{ratio:.3g}" for ratio in (scan.exposures.min(), scan.exposures.max()))
            span = low if low == high else f"{low} to {high}"
            self._did(
                "exposure", f"The views were scaled by their recorded exposure, {span} times the flats'."
            )
        self.sinograms = self._read()
        if np.isnan(self.sinograms).all():
            raise InputError(
                "no value is left in the sample slices after masking: the counts are not above the darks, or "
                "the flats are not; are flats and darks swapped?"
            )

    def _on(self, name: str) -> bool:
        return name not in self.settings.no_correct

    def _did(self, name: str, message: str) -> None:
        self.corrections.append(Notice(name, message, f"--no-correct {name} switches this off."))

    def _read(self) -> Array:
        return np.concatenate([self.recipe.sinograms(self.stack, rows)[0] for rows in self.rows])

    def _look(self) -> tuple[Array, list[Shadow]]:
        """The slices that have any data, with nothing masked, and the object's shadow in them."""
        whole = np.stack([filled(each) for each in self.sinograms if not np.isnan(each).all()])
        return whole, [Shadow.of(each) for each in whole]

    def _best(self) -> tuple[Array, bool]:
        """The slices that show the object well, and whether it stays within the detector in them."""
        shadows = [Shadow.of(each) for each in self.sinograms]
        scores = quality(self.sinograms, shadows)
        good = np.flatnonzero(scores >= 0.3 * scores.max())
        return good, not any(shadows[index].left or shadows[index].right for index in good)

    def _drop(self, flags: Array) -> Array:
        """Leave these views out, and return their numbers. Nothing goes if most of the scan would."""
        if not flags.any() or np.count_nonzero(~flags) < max(2, len(flags) // 4):
            return np.zeros(0, int)
        numbers = self.scan.views[np.array(self.recipe.views)[flags]]
        self.recipe, self.sinograms = self.recipe.only(~flags), self.sinograms[:, ~flags]
        return numbers

    def drop_empty_views(self) -> None:
        if self.recipe.log and self._on("lost-views"):
            self.lost = self._drop(views.without_beam(self.sinograms))
            if self.lost.size:
                self._did("lost-views", f"Views {runs(self.lost)} had no beam and were left out.")
        if self._on("stray-views"):
            whole, shadows = self._look()
            coarse = views.profiles(whole)
            noise = min(shadow.noise for shadow in shadows) * math.sqrt(coarse.shape[2] / whole.shape[2])
            self.strays = self._drop(views.without_object(coarse, noise))

    def level_beam(self) -> None:
        if not self.recipe.log or self.sinograms.shape[2] < 16 or len(self.recipe.views) < 4:
            return
        whole, shadows = self._look()
        contrast, flat = max(shadow.contrast for shadow in shadows), self.stack.flat
        if (air := beam.air_level(whole, contrast)) is not None:
            (loss, noise), basis = air, "the air beside the object"
        elif flat is not None and (gains := self._between_flats(flat.levels, whole)) is not None:
            loss, noise, basis = -np.log(gains), 0.0, "the flats before and after it"
        else:
            return
        least, offset = beam.least_change(contrast), float(loss.mean())
        drifts = np.std(loss) > max(least, 2 * noise) and self._on("drift")
        # Flats that were taken before the beam faded differ from its mean, but not in their exposure.
        differs = abs(offset) > max(2 * least, 4 * noise) and (
            not drifts or loss.min() * loss.max() > 0.03**2
        )
        if drifts:
            change = 1 - math.exp(-np.ptp(loss))
            self._did("drift", f"The beam drifted by {change:.0%}. Each view was scaled by {basis}.")
        if differs and self._on("exposure") and flat is not None:
            cause = f"The air transmits {math.exp(-offset):.0%} of the flats, which had another exposure."
            self._did("exposure", f"{cause} The views were scaled to match.")
        level = offset if (self._on("exposure") if differs else drifts) else 0.0
        loss = (loss - offset) * drifts + level
        self.recipe = replace(self.recipe, gains=tuple((np.exp(-loss) * self.recipe.gains).tolist()))
        self.sinograms -= loss[:, None].astype(np.float32)

    def _between_flats(self, levels: Floats, whole: Array) -> Floats | None:
        frames, flats, dark = self.scan.projections, self.scan.flats, self.stack.dark
        places = flats.picks if flats is not None and flats.source.name == frames.source.name else None
        ends = whole[:, [0, -1]].mean(axis=(0, 2))
        levels = levels - (0 if dark is None else dark.levels.mean())
        return beam.between_flats(levels, places, frames.picks[list(self.recipe.views)], ends[1] - ends[0])

    def undo_motion(self) -> None:
        if not self.scan.motions or not self._on("shifts"):
            return
        kept, pixel = list(self.recipe.views), self.settings.pixel_at_axis
        left = [replace(each, values=each.values[kept]) for each in self.scan.motions]
        for way, misfit, index in (("along", self._vertical_misfit, 0), ("across", self._misfit, 1)):
            size = self.stack.frames.shape[2] if index else len(self.stack.rows)
            if size > 3 and (found := motion.best_shifts(left, pixel and pixel[index], size, misfit())):
                used, shifts = found
                warp, values = self.recipe.warp, tuple(shifts.tolist())
                warp = replace(warp, across=values) if index else replace(warp, down=values)
                self.recipe = replace(self.recipe, warp=warp)
                self.sinograms = self._read()
                left.remove(used)
                self._did("shifts", f"{used.name} was undone: {np.ptp(shifts):.3g} pixels {way} the axis.")
        for each in left:
            readings = motion.readings(each, pixel and pixel[1])
            if not readings or np.ptp(readings[0]) > 5 * motion.SMALLEST:
                cause = (
                    "undoing it does not make the views agree"
                    if readings
                    else "its size in pixels is unknown"
                )
                message = f"{each.name} changes during the scan, and was not applied: {cause}."
                advice = "If the sample did move across the beam, check --pixel-size."
                self.notices.append(Notice("shifts-ignored", message, advice))

    def _vertical_misfit(self) -> motion.Misfit:
        some = np.unique(np.linspace(0, len(self.recipe.views) - 1, 24).round().astype(int))
        plain = replace(self.recipe, despeckle=False)
        lines = []
        for part in np.array_split(some, max(1, len(some) // 8)):
            frames = plain.only(part).frames(self.stack, np.arange(len(part)), self.stack.rows)[0]
            lines += [filled(np.log(each) if plain.log else each).mean(axis=1) for each in frames]
        return lambda shifts: motion.unsteadiness(np.array(lines), shifts[some])

    def _misfit(self) -> motion.Misfit:
        good, contained = self._best()
        mean = np.mean([filled(self.sinograms[index]) for index in good], axis=0)
        axis, order = self._axis(self.recipe.degrees, contained), angular_order(self.recipe.degrees)

        def misfit(shifts: Floats) -> float:
            moved = shifted(mean, shifts / self.settings.binning)
            if axis.consistent and axis.possible:
                return axis.locate([moved])[1]
            return float(np.mean(np.diff(moved[order], 2, axis=0) ** 2))

        return misfit

    def _axis(self, angles: Floats, contained: bool) -> Axis:
        return Axis(angles, self.settings.source_pixels, contained)

    def drop_misplaced_views(self) -> None:
        if self._on("stray-views"):
            flags = views.out_of_place(views.profiles(self._look()[0]), self.recipe.degrees)
            self.strays = np.union1d(self.strays, self._drop(flags))

    def settle_angles(self) -> None:
        """Frames that were left out may have taken no angle, so that the others have to be spread anew."""
        plan, numbers = self.scan.plan, self.scan.views[list(self.recipe.views)]
        options = self._angle_options(numbers)
        if not options:
            raise InputError(
                f"there are {plan.count} angles for the {len(plan.places)} projections of {self.scan.name}: "
                "leave out the frames that have none with --exclude (exclude=)"
            )
        kept, angles = options[0]
        good, contained = self._best() if len(options) > 1 else (np.zeros(0, int), False)
        if (axis := self._axis(angles, contained)).consistent and axis.possible:
            best = [filled(self.sinograms[index]) for index in good[:: max(1, len(good) // 2)]]
            misfits = [
                self._axis(trial, True).misfit([each[some] for each in best]) for some, trial in options
            ]
            if min(misfits) < 0.98 * misfits[0]:
                kept, angles = options[int(np.argmin(misfits))]
        self.strays = np.union1d(self.strays, self._drop(~kept))
        before = plan.of(numbers[kept])
        spread = " The angles were given to the other frames." * (before is None or any(before != angles))
        self.recipe = replace(self.recipe, angles=tuple(angles.tolist()))
        if self.strays.size:
            cause = f"Frames {runs(self.strays)} do not belong among the views, like flats or alignment views"
            self._did("stray-views", f"{cause}, and were left out.{spread}")
        elif spread and before is not None:
            message = f"The frames that were left out were no part of the range of angles.{spread}"
            self.notices.append(Notice("angles-spread", message, "Give --angles as a file to fix them."))

    def _angle_options(self, numbers: Array) -> list[tuple[Array, Floats]]:
        """Flags for the views to keep, and their angles. The likeliest option comes first."""
        coarse = views.profiles(self._look()[0]) if self.strays.size else np.zeros(0)
        extra = self.strays[views.inserted(coarse, numbers, self.strays)]
        # Darks lie next to the flats, with no view in between.
        beside = np.isin(np.searchsorted(numbers, self.lost), np.searchsorted(numbers, extra))
        extra, excluded = np.union1d(extra, self.lost[beside]), self.scan.excluded
        trials = [extra, extra[:0], self.strays]
        trials += [np.union1d(extra, more) for more in (excluded, self.lost, [*excluded, *self.lost])]
        if self.strays.size:  # An alignment view at either end may happen to continue the scan.
            trials += [np.union1d(extra, numbers[end]) for end in (slice(-1, None), slice(1))]
        options = {}
        for strays in trials:
            kept = ~np.isin(numbers, strays)
            if (angles := self.scan.plan.of(numbers[kept], strays)) is not None:
                options[kept.tobytes(), angles.tobytes()] = kept, angles
        return list(options.values())

    def straighten(self) -> Floats:
        """Returns the centre by row."""
        settings, (start, stop), given = self.settings, self.settings.slices, self.settings.tilt
        good, contained = self._best()
        axis, rows = self._axis(self.recipe.degrees, contained), [self.rows[index] for index in good]
        measurable = axis.possible and len(good) > 1 and self.sinograms.shape[2] >= 8
        points = (
            tilt.centers_by_row(self.sinograms[good], rows, axis, settings.binning) if measurable else _NONE
        )
        slope, column, middle = 0.0, (self.stack.frames.shape[2] - 1) / 2, (start + stop - 1) / 2
        scatter = 0.0
        if len(points) > 1:
            slope, column, scatter = tilt.line_through(points, middle)
        if settings.center is not None:
            column = settings.center - settings.columns[0]
        sought = given is None and self._on("tilt") and len(points) >= max(3, 0.75 * len(good))
        # Before it is straightened, a rolled detector scatters the centres too, so this first test is mild.
        doubt = 0.0 if contained else scatter / 2
        if given is not None:
            slope = math.tan(math.radians(given))
        elif not sought or not tilt.leans(slope, doubt, len(points), 2 * (stop - start), settings.binning):
            slope = 0.0
        recipe = replace(self.recipe, warp=replace(self.recipe.warp, slope=slope, pivot=(middle, column)))
        if slope and measurable:
            axis_for = partial(
                Axis, source_distance=settings.source_pixels * settings.binning, contained=contained
            )
            recipe, scatter = tilt.refined(self.stack, recipe, rows, axis_for, sought)
        slope, scatter = recipe.warp.slope, scatter * (1 if axis.arc.covers(160) else 3)
        if given is not None:
            self.recipe = recipe
        elif tilt.leans(slope, scatter, len(points), stop - start, settings.binning):
            self.recipe = recipe
            lean = f"{math.degrees(math.atan(slope)):.3g}°, or {abs(slope) * (stop - start - 1):.1f} columns"
            self._did("tilt", f"The axis is tilted by {lean} from first row to last. It was set upright.")
        elif len(points) > 2 and np.ptp(np.quantile(points[:, 1], [0.15, 0.85])) > 1.5 * settings.binning:
            message = f"The centre differs by {np.ptp(points[:, 1]):.1f} columns between the rows."
            advice = "One was used for all. Give --tilt, or reconstruct fewer rows at a time with --slices."
            self.notices.append(Notice("center-varies", message, advice))
        return points
