"""The panels that show single curves: data, fit, residuals and parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fastexp._arrays import Floats
from fastexp._fitting.result import Fit
from fastexp._report.page import (
    BLUE,
    FAINT,
    GREY,
    INK,
    MARGIN,
    ORANGE,
    RED,
    Page,
    figures,
    plain,
    with_error,
    with_units,
)
from fastexp._report.subject import Subject, reduced_chi2
from fastexp._report.trace import Example, Samples, Trace, mean_signal
from fastexp._status import SIGNIFICANT_MISFIT, Status, is_usable

_FEW_POINTS, _LONG_PULSE, _MOST_POINTS = 40, 10_000, 50_000
_POINTS_IN_A_CYCLE, _FEW_CYCLES = 24, 30
_TEAL = "#2a9d8f"
_LINE = 0.17  # inches


def letter(number: int) -> str:
    return chr(ord("A") + number) if number < 26 else str(number + 1)


def draw_examples(page: Page, subject: Subject, examples: Sequence[Example]) -> None:
    """Three or four to a row, each with its numbers beneath."""
    columns = 4 if len(examples) == 4 else 3
    pitch, is_log = (page.width - 2 * MARGIN) / columns, _suits_log([each.trace for each in examples])
    for start in range(0, len(examples), columns):
        lines = 0
        for column, example in enumerate(examples[start : start + columns]):
            left = MARGIN + 0.6 + column * pitch
            main, bottom = draw_curve(page, subject, example.trace, left, (pitch - 0.85, 1.9, 0.7), is_log)
            title = f"{letter(start + column)}  {example.title} {subject.name_of(example.index)}"
            main.set_title(plain(title, round(9.5 * pitch)))
            rows = parameters(subject, example.fit)
            draw_table(page, rows, left - 0.4 * (columns - 3), bottom + 0.5)
            lines = max(lines, len(rows))
        page.top += bottom + 0.55 + lines * _LINE


def draw_single(page: Page, subject: Subject, example: Example) -> None:
    """One large curve, with its numbers beside it."""
    left, width = MARGIN + 0.65, page.width - 4.6
    _, bottom = draw_curve(page, subject, example.trace, left, (width, 3.2, 1.1))
    rows = parameters(subject, example.fit)
    draw_table(page, rows, left + width + 0.3, 0.4)
    page.top += max(bottom + 0.55, 0.5 + len(rows) * _LINE)


def parameters(subject: Subject, fit: Fit) -> list[tuple[str, str]]:
    """A curve's numbers, by name."""
    rows = [("Status", Status(int(fit.status)).name)]
    for term in range(int(fit.terms)):
        number = f" {term + 1}" * (subject.options.term_count > 1)
        for name, units in subject.parameter_units(term).items():
            value = with_error(getattr(fit, name)[term], getattr(fit, f"{name}_err")[term])
            rows.append((f"{name.capitalize()}{number}", f"{value} {units}"))
    if subject.options.stretched and np.isfinite(mean := fit.mean_lifetime()):
        rows.append(("Mean lifetime", f"{figures(mean, 4)} {subject.context.x_units}"))
    for name, units in subject.parameter_units().items():
        if np.isfinite(getattr(fit, name)):
            value = with_error(getattr(fit, name), getattr(fit, f"{name}_err"))
            rows.append((name.capitalize(), f"{value} {units}".strip() + " (held)" * subject.is_held(name)))
    if np.isfinite(fit.start) and np.isnan(fit._context.window[0]):
        start, stop = (figures(end, 6 if abs(end) < 1e3 else 10) for end in (fit.start, fit.stop))
        rows.append(("Window", f"{start} to {stop} {subject.context.x_units}"))
    if fit.terms and fit._context.irf is None and (fit.origin != 0 or fit._context.window[0] != 0):
        origin = figures(fit.origin, 6 if abs(fit.origin) < 1e3 else 12)
        rows.append(("Amplitudes at", f"{subject.x_name} = {origin} {subject.context.x_units}"))
    if np.isfinite(fit.chi2):
        ratio = f" = {figures(reduced_chi2(fit), 4)}" if fit.dof > 0 else ""
        rows.append((subject.chi2.title, f"{figures(fit.chi2, 5)} / {fit.dof}{ratio}"))
    if np.isfinite(fit.misfit):
        verdict = " (more than noise)" * bool(fit.misfit > SIGNIFICANT_MISFIT)
        rows.append(("Misfit", figures(np.round(fit.misfit, 1)) + verdict))
    return rows


def draw_table(page: Page, rows: list[tuple[str, str]], left: float, down: float) -> None:
    for number, (name, value) in enumerate(rows):
        colour = RED if name == "Status" and not is_usable(Status[value]) else INK
        page.text(left, down + number * _LINE, name, size=8.5, color=FAINT)
        page.text(left + 1.05, down + number * _LINE, plain(value, 36), size=8.5, color=colour)


def draw_curve(
    page: Page,
    subject: Subject,
    trace: Trace,
    left: float,
    size: tuple[float, float, float],
    is_log: bool | None = None,
) -> tuple[Axes, float]:
    """`size` is the width and both heights. Returns the main panel, and how far down the panels reach."""
    samples, (width, height, lower) = trace.samples, size
    main = last = page.axes(left, 0.4, width, height if samples else height + lower + 0.08)
    main.set_ylabel(plain(with_units("signal", subject.context.y_units), 26))
    x, model = _model(trace)
    if samples:
        last = page.axes(left, 0.48 + height, width, lower, sharex=main)
        main.tick_params(labelbottom=False)
        main.xaxis.get_offset_text().set_visible(False)
        _data(main, last, trace, samples)
    if np.isfinite(model).any():
        is_dense = trace.frequency * (x[-1] - x[0]) > _FEW_CYCLES  # It would then hide the data.
        style: Any = {"linewidth": 0.6, "zorder": 1.5} if is_dense else {"linewidth": 1.4}
        main.plot(x, model, color=ORANGE, label="fit", **style)
        _noise_floor(main, trace, x, model)
    elif not samples:
        main.text(0.5, 0.5, "no fit to draw", ha="center", transform=main.transAxes)
    if subject.rings:
        main.set_ymargin(0.12)  # The legend needs room, since the curve may fill every corner.
    elif samples:
        _choose_scales(main, samples, model, _suits_log([trace]) if is_log is None else is_log)
    _response(main, subject, model, f"{subject.response}, scaled" if width > 3.5 else "response")
    last.set_xlabel(plain(with_units(subject.x_name, subject.context.x_units)))
    if main.get_legend_handles_labels()[0]:
        rises = np.isfinite(model).any() and model[-1] > model[0] and model.argmax() > 0.9 * len(model)
        corner: Any = "lower right" if rises else "upper right"
        # The search for room is slow, but a pulse after its baseline may fill either corner.
        searches = samples and len(samples.x) < (_FEW_POINTS if samples.baseline is None else _LONG_PULSE)
        main.legend(
            loc="best" if searches else corner,
            handletextpad=0.4,
            handlelength=1.4,
            markerscale=1.3,
            **({"ncols": 3, "borderaxespad": 0, "borderpad": 0} if subject.rings else {}),
        )
    return main, 0.48 + height + lower


def _model(trace: Trace) -> tuple[Floats, Floats]:
    """The fit on a fine grid and on the samples, which may crowd at one end."""
    (first, last), samples = trace.span, np.empty(0)
    if trace.samples and trace.samples.fitted.any():
        samples = np.unique(trace.samples.x[trace.samples.fitted])
        first, last = samples[0], samples[-1]
    if not np.isfinite([first, last]).all():
        return np.empty(0), np.empty(0)
    samples = samples[:: 1 + len(samples) // 2000]
    needed = max(400, int(_POINTS_IN_A_CYCLE * trace.frequency * (last - first)))
    # Too few even points would beat against the cycles. Random ones fill the envelope.
    shares = (
        np.linspace(0, 1, needed) if needed < _MOST_POINTS else np.random.default_rng(0).random(_MOST_POINTS)
    )
    x = np.unique(np.r_[samples, first, first + np.r_[shares, np.geomspace(1e-4, 1)] * (last - first)])
    model = trace.model(x)
    return x, np.where(np.isfinite(model), model, np.nan)


def _noise_floor(main: Axes, trace: Trace, x: Floats, model: Floats) -> None:
    """Drawn only where it can be told from the fit."""
    if (samples := trace.samples) and samples.sigma is not None and samples.fitted.any():
        at, first = np.unique(samples.x[samples.fitted], return_index=True)
        mean = mean_signal(model, trace.noise, np.interp(x, at, samples.sigma[samples.fitted][first]))
        if np.nanmax(mean - model) > 0.005 * np.nanmax(np.abs(model)):
            main.plot(x, mean, "--", color=ORANGE, linewidth=1, label="with noise floor")


def _response(main: Axes, subject: Subject, model: Floats, label: str) -> None:
    x, irf = subject.context.irf_x, subject.context.irf
    if x is not None and irf is not None and np.isfinite(model).any():
        scaled = np.where(irf > 1e-3 * irf.max(), irf / irf.max() * np.nanmax(model), np.nan)  # not its noise
        style: Any = {"color": "#4c9f70", "linewidth": 0.8, "zorder": 1}
        main.plot(x, scaled, label=label, scalex=False, scaley=False, **style)


def _data(main: Axes, below: Axes, trace: Trace, samples: Samples) -> None:
    step = 1 + len(samples.x) // _MOST_POINTS
    size = float(np.clip(40 / np.sqrt(len(samples.x)), 1.6, 4.5))
    dots: Any = {"markersize": size, "markeredgewidth": 0, "rasterized": len(samples.x) > 2000}
    level = np.zeros(len(samples.x), bool) if samples.baseline is None else samples.baseline
    left_out = ~samples.fitted & ~level & np.isfinite(samples.y)
    label = "data" if step == 1 else f"data, one in {step}"
    for chosen, colour, name in (
        (samples.fitted, BLUE, label),
        (level, _TEAL, "baseline"),
        (left_out, GREY, "not fitted"),
    ):
        if chosen.any():
            main.plot(
                samples.x[chosen][::step], samples.y[chosen][::step], "o", color=colour, label=name, **dots
            )
    if level.any() and np.isfinite(trace.offset):
        main.axhline(trace.offset, color=ORANGE, linewidth=0.8, linestyle=":")
    below.axhline(0, color=INK, linewidth=0.6)
    below.plot(samples.x[samples.fitted][::step], trace.residuals[::step], "o", color=BLUE, **dots)
    below.set_ylabel("resid. / σ" if trace.is_counts or samples.sigma is not None else "residual")
    sizes = np.abs(trace.residuals[np.isfinite(trace.residuals)])
    if sizes.any():
        below.set_ylim(-1.15 * sizes.max(), 1.15 * sizes.max())
    else:
        below.set_yticks([])
    # A power of ten above this panel would run into the one above it.
    below.yaxis.set_major_formatter(lambda value, _: figures(value))


def _suits_log(traces: Sequence[Trace]) -> bool:
    """Whether a log scale shows more of some curve, and hides no fitted sample of any. All get the same."""
    measured = filter(None, (trace.samples for trace in traces))
    curves = [samples.y[samples.fitted] for samples in measured if samples.fitted.any()]
    if not all(y.min() > 0 or _are_counts(y) for y in curves):
        return False
    return any(y.max() > 30 * max(np.quantile(y, 0.1), _are_counts(y)) for y in curves)


def _are_counts(y: Floats) -> bool:
    return bool(y.min() >= 0 and (y == np.rint(y)).all())


def _choose_scales(main: Axes, samples: Samples, model: Floats, is_log: bool) -> None:
    x, y = np.unique(samples.x[samples.fitted]), samples.y[samples.fitted]
    if len(x) > 3 and np.nanmin(samples.x) > 0 and np.median(x) < 0.1 * x[-1]:
        main.set_xscale("log")
    if not (is_log and y.any() and np.isfinite(model).any()):
        return
    top = 1.6 * max(samples.y[np.isfinite(samples.y)].max(), np.nanmax(model))
    if y.min() > 0:
        main.set_yscale("log")
        main.set_ylim(y.min() / 1.6, top)
    else:
        main.set_yscale("symlog", linthresh=1, linscale=0.4)
        main.set_ylim(-0.3, top)
        main.axhline(1, color=GREY, linewidth=0.5, linestyle=":", zorder=0)
        main.set_ylabel(f"{main.get_ylabel()}\nlinear below 1")
