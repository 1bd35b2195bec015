"""The panels that show all curves: maps or rows of points, histograms, and the statuses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, to_rgba_array
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from fastexp._batch.summary import _share as share
from fastexp._core.result import Floats
from fastexp._report.page import BLUE, GREY, INK, MARGIN, RED, Page, plain, with_units
from fastexp._report.places import Plane
from fastexp._report.subject import TERMS_CHOSEN, Quantity, Subject, usable
from fastexp._report.survey import Survey
from fastexp._report.trace import Example
from fastexp._status import Status

_STATUS_COLOURS = {
    Status.NOT_FITTED: "#000000",
    Status.OK: "#4c9f70",
    Status.AT_BOUND: "#a9d6ee",
    Status.UNRESOLVED: "#f0a030",
    Status.NOT_CONVERGED: RED,
    Status.COMPLEX_ROOTS: "#8e5bb5",
    Status.NO_SIGNAL: "#5c6670",
    Status.TOO_FEW_SAMPLES: "#8c5a3c",
    Status.INVALID_DATA: "#e377c2",
    Status.MASKED: "#e9ebee",
}
_FAILED = "#9a9fa5"
_SIDE, _MOST_LABELS, _MOST_ERROR_BARS = 2.35, 16, 256


class Overview:
    """Draws each quantity as a map with its histogram, two to a row."""

    def __init__(
        self, page: Page, subject: Subject, plane: Plane, survey: Survey, examples: Sequence[Example]
    ) -> None:
        self._page, self._subject, self._plane, self._survey = page, subject, plane, survey
        self._marks = [(n, e.index) for n, e in enumerate(examples) if plane.holds(e.index)]
        self._fit = subject.read(plane.index)
        self._is_image = len(plane.shown) == 2
        self._places = [self._positions(axis) for axis in plane.shown]
        self._width, self._height = (_SIDE, _SIDE) if self._is_image else (3.1, 1.75)
        if self._is_image:
            ratio = np.clip(self._true_ratio(), 1 / 3, 3)
            self._width, self._height = _SIDE / max(ratio, 1), _SIDE * min(ratio, 1)

    def draw(self) -> None:
        page, quantities = self._page, self._subject.quantities()
        cells: list[Any] = [*zip(quantities, self._survey.sample, strict=True)] * bool(self._survey.usable)
        cells.append(None)
        has_labels = not self._is_image and self._labels(self._plane.shown[0]) is not None
        for number, cell in enumerate(cells):
            left = MARGIN + 0.5 + number % 2 * (page.width - 2 * MARGIN) / 2
            where = page.axes(left, 0.4, self._width, self._height)
            if cell is None:
                self._statuses(where, page.axes(left + 4.05, 0.4, 1.4, self._height))
            else:
                self._quantity(*cell, where, page.axes(left + 3.55, 0.4, 1.9, self._height), left)
            self._frame(where)
            if number % 2 or cell is None:
                page.top += self._height + 0.95 + 0.35 * has_labels

    def legend(self) -> str:
        failed = "Grey pixels failed, and pale ones are masked or lack the term" if self._is_image else ""
        failed = failed or "Red ticks mark curves that failed, and triangles values beyond the axis"
        count = self._survey.sample.shape[1]
        sampled = f"a random {count:,} of " * (count < self._survey.usable)
        return f"{failed}. Histograms are of {sampled}the usable curves (OK and AT_BOUND)."

    def _quantity(self, quantity: Quantity, sample: Floats, where: Axes, beside: Axes, left: float) -> None:
        where.set_title(plain(with_units(quantity.title, quantity.units), 44))
        sample, values = sample[np.isfinite(sample)], usable(quantity, self._fit)
        if not sample.size:
            where.text(0.5, 0.5, "no curve has this", ha="center", transform=where.transAxes)
            beside.set_axis_off()
            return
        is_count = quantity.title == TERMS_CHOSEN
        norm = Normalize(0.5, self._subject.term_count + 0.5) if is_count else robust_norm(sample)
        if self._is_image:
            behind = np.where(self._fit.ok | (self._fit.status == Status.MASKED), 0, 1)
            self._image(where, to_rgba_array([_STATUS_COLOURS[Status.MASKED], _FAILED])[behind])
            shown = np.clip(values, norm.vmin, norm.vmax)
            colours = "viridis" if "ifetime" in quantity.title or is_count else "magma"
            image = self._image(where, shown, norm=norm, cmap=colours)
            bar = self._page.axes(left + self._width + 0.08, 0.4, 0.11, self._height)
            self._page.figure.colorbar(image, bar).outline.set_visible(False)
            _tidy(bar.yaxis, norm, is_count)
            bar.yaxis.get_offset_text().set_horizontalalignment("left")
        else:
            self._row(where, quantity, values, norm)
            _tidy(where.yaxis, norm, is_count)
        _histogram(beside, sample, norm, quantity, is_count)

    def _row(self, where: Axes, quantity: Quantity, values: Floats, norm: Any) -> None:
        (at,) = self._places
        lo, hi = norm.inverse([-0.25, 1.25])
        size = 4 if len(at) <= _MOST_ERROR_BARS else 1.5
        where.plot(at, values, "o", color=BLUE, markersize=size, markeredgewidth=0)
        if quantity.error and len(at) <= _MOST_ERROR_BARS:
            errors = quantity.error(self._fit)
            where.vlines(at, values - errors, values + errors, color=BLUE, linewidth=0.7)
            if np.isfinite(values + errors).any() and not isinstance(norm, LogNorm):
                typical = np.nanmedian((errors + 0 * values)[np.isfinite(values + errors)])
                lo, hi = min(lo, norm.vmin - typical), max(hi, norm.vmax + typical)
        failed = ~self._fit.ok & (self._fit.status != Status.MASKED)
        for chosen, height, marker, colour in (
            (values > hi, 0.98, "^", BLUE),
            (values < lo, 0.02, "v", BLUE),
            (failed, 0.03, "|", RED),
        ):
            heights = np.full(np.count_nonzero(chosen), height)
            where.plot(at[chosen], heights, marker, color=colour, transform=where.get_xaxis_transform())
        where.set_yscale("log" if isinstance(norm, LogNorm) else "linear")
        where.set_ylim(lo, hi)

    def _statuses(self, where: Axes, beside: Axes) -> None:
        where.set_title("Status")
        colours = to_rgba_array([_STATUS_COLOURS[code] for code in Status])
        shown = colours[np.minimum(self._fit.status, len(Status) - 1)]
        if self._is_image:
            self._image(where, shown)
        else:
            where.vlines(self._places[0], 0, 1, shown, linewidth=np.clip(170 / len(shown), 0.5, 14))
            where.set(yticks=[], ylim=(0, 1))
            where.spines["left"].set_visible(False)
        counts = self._survey.counts
        present = np.flatnonzero(counts)
        beside.set_axis_off()
        pitch = min(0.36 / self._height, 1 / len(present))
        for row, code in enumerate(present):
            count, height = int(counts[code]), 1 - (row + 0.5) * pitch
            beside.plot(-0.42, height, "s", color=colours[code], ms=10, mec=GREY, mew=0.5, clip_on=False)
            text = f"{Status(code).name}\n{count:,} ({share(count, int(counts.sum()))})"
            text = text if pitch * self._height > 0.3 else text.replace("\n", " ")
            beside.text(-0.3, height, text, va="center", size=8.5 if "\n" in text else 7)
        beside.set(xlim=(0, 1), ylim=(0, 1))

    def _image(self, where: Axes, pixels: NDArray[Any], **keywords: Any) -> Any:
        down, across = self._plane.shown
        (top, bottom), (left, right) = (_edges(at) for at in self._places)
        image = where.imshow(
            pixels.swapaxes(0, 1) if down > across else pixels,
            extent=(left, right, bottom, top),
            aspect="auto",
            interpolation="nearest",
            **keywords,
        )
        where.set_ylim((top, bottom) if self._subject.is_scan else (bottom, top))
        return image

    def _frame(self, where: Axes) -> None:
        """Label the axes, and mark the curves that are drawn below."""
        for axis, ticks in zip(self._plane.shown[::-1], (where.xaxis, where.yaxis), strict=False):
            own, labels = self._subject.axes[axis], self._labels(axis)
            has_coordinates = self._coordinates(axis) is not None
            ticks.set_label_text(plain(with_units(own.name, own.units * has_coordinates), 30))
            if labels is None or self._is_image:
                ticks.set_major_locator(MaxNLocator(5, integer=not has_coordinates, min_n_ticks=1))
            else:
                texts = [plain(label, 12) for label in labels]
                ticks.set_ticks(range(len(texts)), texts, rotation=35, ha="right", rotation_mode="anchor")
        if not self._is_image:
            first, last = sorted(_edges(self._places[0]))
            where.set_xlim(first - 0.01 * (last - first), last + 0.01 * (last - first))
        outline = [withStroke(linewidth=2, foreground=INK if self._is_image else "white")]
        style: Any = {"color": "white" if self._is_image else INK, "path_effects": outline}
        letters: dict[tuple[int, ...], str] = {}
        for number, index in self._marks:
            letters[index] = letters.get(index, "") + letter(number)
        for index, text in letters.items():
            point = [self._place(axis, index[axis]) for axis in self._plane.shown[::-1]]
            if self._is_image:
                where.plot(*point, "o", mfc="none", ms=6, mew=0.9, scalex=False, scaley=False, **style)
                where.annotate(text, point, (4, 3), textcoords="offset points", size=8, **style)
            else:
                where.axvline(point[0], color=GREY, linewidth=0.6, zorder=0)
                where.text(point[0], 0.93, text, ha="center", transform=where.get_xaxis_transform(), **style)

    def _labels(self, axis: int) -> NDArray[Any] | None:
        values = self._subject.axes[axis].values
        return (
            values
            if values is not None and values.dtype.kind == "U" and len(values) <= _MOST_LABELS
            else None
        )

    def _coordinates(self, axis: int) -> Floats | None:
        """Those that can place the curves: any distinct numbers along a row, and even ones in an image."""
        values = self._subject.axes[axis].values
        if values is None or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            return None
        steps = np.diff(values.astype(np.float64))
        is_fit = np.allclose(steps, steps[0], 1e-2, 0) if self._is_image else (steps * steps[0] > 0).all()
        return values.astype(np.float64) if is_fit and steps[0] else None

    def _place(self, axis: int, at: Any) -> Any:
        coordinates = self._coordinates(axis)
        return at if coordinates is None else coordinates[at]

    def _positions(self, axis: int) -> Floats:
        return self._place(axis, np.arange(0, self._subject.shape[axis], self._plane.step(axis)))

    def _true_ratio(self) -> float:
        """Height over width: to scale where both axes have the same unit, or else with square pixels."""
        down, across = (self._subject.axes[axis] for axis in self._plane.shown)
        has_scale = all(self._coordinates(axis) is not None for axis in self._plane.shown)
        if has_scale and down.units and down.units == across.units:
            height, width = (np.ptp(_edges(at)) for at in self._places)
        else:
            height, width = (self._subject.shape[axis] for axis in self._plane.shown)
        return float(height / width)


def letter(number: int) -> str:
    return chr(ord("A") + number) if number < 26 else str(number + 1)


def robust_norm(sample: Floats) -> Any:
    """Limits that outliers cannot stretch, on a log scale where the values span decades."""
    is_few = sample.size < 100
    lo, lower, upper, hi = np.quantile(sample, [0.01 * (not is_few), 0.25, 0.75, 1 - 0.01 * (not is_few)])
    positive = sample[sample > 0]
    if positive.size >= 0.9 * sample.size:
        least, low, high = np.quantile(positive, [0.01 * (not is_few), 0.05, 0.95])
        if high > 20 * low:
            return LogNorm(max(least, low / 10), min(hi, high * 10))
    if upper > lower:
        reach = 6 * (upper - lower)
        lo, hi = max(lo, lower - reach), min(hi, upper + reach)
    if hi - lo <= 1e-6 * abs(hi):
        lo, hi = lo - (0.01 * abs(lo) or 1), hi + (0.01 * abs(hi) or 1)
    return Normalize(lo, hi)


def _edges(centres: Floats) -> tuple[float, float]:
    return centres[0] - (centres[1] - centres[0]) / 2, centres[-1] + (centres[-1] - centres[-2]) / 2


def _tidy(ticks: Any, norm: Any, is_count: bool, most: int = 6) -> None:
    if isinstance(norm, LogNorm):
        is_short = norm.vmax < 300 * norm.vmin and most > 4
        ticks.set_major_locator(LogLocator(subs=(1, 3) if is_short else (1,), numticks=most + 1))
        ticks.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ticks.set_minor_formatter(NullFormatter())
    else:
        ticks.set_major_locator(MaxNLocator(most, integer=is_count, steps=[1, 2, 5, 10], min_n_ticks=1))


def _histogram(axes: Axes, sample: Floats, norm: Any, quantity: Quantity, is_count: bool) -> None:
    bins = round(norm.vmax - norm.vmin) if is_count else int(np.clip(2 * np.sqrt(sample.size), 5, 60))
    edges = np.asarray(norm.inverse(np.linspace(0, 1, bins + 1)))
    edges[[0, -1]] = norm.vmin, norm.vmax
    counts, _ = np.histogram(sample, edges)
    axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.75)
    median = np.median(sample)
    axes.axvline(median, color=INK, linewidth=0.8, linestyle="--")
    axes.set_xscale("log" if isinstance(norm, LogNorm) else "linear")
    axes.set(xlim=(norm.vmin, norm.vmax), yticks=[])
    axes.spines["left"].set_visible(False)
    _tidy(axes.xaxis, norm, is_count, 4)
    axes.set_title(plain(f"median {median:.5g} {quantity.units}", 28), size=9, weight="normal")
    beyond = sample.size - int(counts.sum())
    if beyond:
        axes.set_xlabel(f"{share(beyond, sample.size)} off the scale", size=8, color="#666b72", loc="left")
