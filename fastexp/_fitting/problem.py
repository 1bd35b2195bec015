"""A fit, posed once and then solved block by block. All of it can be pickled."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._arrays import Floats
from fastexp._errors import InputError
from fastexp._fitting.conflicts import refuse_conflicts
from fastexp._fitting.context import Context
from fastexp._fitting.grid import Grid
from fastexp._fitting.measured_response import even_x, on_grid, without_dye
from fastexp._fitting.noise import NOISE_MODELS
from fastexp._fitting.options import Options
from fastexp._fitting.pulse import pulse
from fastexp._fitting.response import prepared_response
from fastexp._fitting.wild import Usual, Verdict
from fastexp._kernels.noise.noise import NoiseModel
from fastexp._kernels.terms.decay import Decay
from fastexp._kernels.terms.model import Kinds
from fastexp._kernels.terms.offset import Offset
from fastexp._kernels.terms.oscillation import Oscillation
from fastexp._kernels.terms.scatter import Scatter
from fastexp._kernels.terms.stretched import Stretched
from fastexp._limits import MAX_CURVES, MAX_SAMPLES

# Further from 0 than this many spans, amplitudes at x = 0 would be meaningless or overflow.
_FAR = 10
_SURVEY_TOLERANCE = 1e-3
WINDOW_ROLES = ("window_start", "window_stop")
_OF_EACH_CURVE = (
    "mask",
    "offset",
    "pixels",
    "shared_by",
    *WINDOW_ROLES,
    "lengths",
    "record",
    "baseline_mean",
    "baseline_weight",
)


@dataclass(frozen=True)
class Block:
    """Some curves, with all their samples along the last axis."""

    y: NDArray[Any]  # with binning, this includes the halo
    core: tuple[slice, ...] | None = None  # the curves to fit; None for all
    x: NDArray[Any] | None = None  # only where it is per curve; broadcasts against y
    sigma: NDArray[Any] | None = None  # broadcasts against y
    mask: NDArray[Any] | None = None  # broadcasts against the core's curves
    offset: NDArray[Any] | None = None  # broadcasts against y's curves, with the halo
    regions: NDArray[Any] | None = None  # broadcasts against the core's curves
    rates: NDArray[Any] | None = None  # likewise, with a last axis for the terms that are held at them
    pixels: NDArray[Any] | None = None  # how many each curve is the sum of, in a list of regions
    shared_by: NDArray[Any] | None = None  # the labels, as `numbered` gives them
    window_start: NDArray[Any] | None = None  # likewise, where `window` has arrays, or for events
    window_stop: NDArray[Any] | None = None
    lengths: NDArray[Any] | None = None  # of events, whose rows are padded
    record: NDArray[Any] | None = None  # that each event came from
    baseline_mean: NDArray[Any] | None = None  # of curves that have already been cut to their windows
    baseline_weight: NDArray[Any] | None = None
    start: tuple[int, ...] = ()  # where the core begins among all curves; () for the very beginning

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the curves to fit."""
        return (self.y if self.core is None else self.y[self.core]).shape[:-1]

    @property
    def per_curve(self) -> dict[str, NDArray[Any]]:
        """Those of the arrays with one value for each curve that are given."""
        return {role: values for role in _OF_EACH_CURVE if (values := getattr(self, role)) is not None}


@dataclass(frozen=True)
class Learnt:
    """What the surveys found from all curves together, in forms that JSON can hold."""

    window: list[float] | None = None
    irf_shift: float = 0.0
    pulse: list[float] | None = None  # the shape of the estimated response
    sigma: float | None = None  # of Rician noise
    background: list[float] | None = None  # the constant for each pixel, and the share of the brightness
    background_effect: list[float] | None = None  # the share by which its error moves each free rate
    rates: list[float] | None = None  # shared ones, after those that are held
    information: list[list[float]] | None = None  # Fisher's, of those rates
    variance: float = 1.0  # the noise's, by which that is divided
    status: int = 0  # of the shared rates
    # The fields of Usual. It is dropped if no curve is wild, which changes no tally and so no pass's key.
    usual: Sequence[Any] | None = field(default=None, repr=False)
    bins_offsets: bool = False  # The map of offsets is of single pixels, so it is binned with them.
    strict: bool = False  # whether giants count as wild
    # In place of those above: the free rates, the information, the variance and the status of each label.
    by_label: dict[str, list[Any]] | None = None
    norm: dict[str, Any] | None = None  # the fields of the Norm whose strays were left out of shared rates


@dataclass(frozen=True, eq=False)
class Problem:
    """What all blocks of a fit have in common."""

    options: Options
    x: NDArray[Any] | None  # None where each curve has its own
    shape: tuple[int, ...]  # (*curves, samples) of the whole input
    halo: tuple[int, ...]  # the binning radius along each axis of the curves
    weighted: bool
    response: tuple[Floats, Floats] | None  # x, and the response on it before any shift
    response_floor: float = 0.0
    learnt: Learnt = Learnt()
    # Newton's terms for a response are to be approximate. A pooled offset has no error bar to move within, so
    # the fit that it comes from must keep the steps that it has had in every release.
    is_rough: bool = False
    is_trial: bool = False  # of a remedy, for the advice. Its surveys need only be roughly right.
    is_one_of_several: bool = False  # inputs, from all of which its shared rates were learnt

    @classmethod
    def pose(
        cls,
        options: Options,
        x: NDArray[Any] | None,
        shape: tuple[int, ...],
        *,
        irf: Any = None,
        irf_x: Any = None,
        weighted: bool = False,
    ) -> Problem:
        """Check a call. `shape` is `(*curves, samples)`, and `weighted` says that blocks bring sigma."""
        if not 0 < shape[-1] <= (math.inf if options.events else MAX_SAMPLES):
            raise InputError(
                f"The curves have {shape[-1]:,} samples; from 1 to {MAX_SAMPLES:,} work. "
                "Check the axis, or cut a long record into its decays with events=True (--events)."
            )
        if (curves := math.prod(shape[:-1])) > MAX_CURVES:
            raise InputError(f"There are {curves:,} curves; up to {MAX_CURVES:,} work. Split the input.")
        if x is not None and not np.isfinite(x).all():
            at = int(np.isfinite(x).argmin())
            raise InputError(f"x[{at}] is {x[at]}. x must be finite: mark a missing sample with NaN in y.")
        halo = _halo(options.binning, len(shape) - 1)
        refuse_conflicts(options, x is None, any(halo), irf is not None, irf_x is not None, weighted)
        response, floor = None, 0.0
        if x is not None and irf is not None:
            even = even_x(x, options.period)
            values, floor = on_grid(irf, irf_x, x, options.irf_background)
            response = even, without_dye(even, values, options.irf_lifetime, options.period)
        elif x is not None and options.irf == "estimate":
            response = even_x(x, options.period), np.ones(len(x))  # until a survey has found its shape
            options = replace(options, window=options.window or "live")
        problem = cls(options, x, shape, halo, weighted, response, floor)
        if problem.grid is not None and problem.context.irf is None:
            first, span = problem.grid.first, problem.grid.span
            warn_if_far(options, first, span)
            if (
                options.stretched
                and not isinstance(options.window, str)
                and first < problem.origin_for(first, span)
            ):
                raise InputError(
                    f"A stretched term begins at the origin, but x starts before it, at {first:g}. "
                    "Set origin to where the decay begins, and a window that starts there or later."
                )
        return problem

    def knowing(self, **learnt: Any) -> Problem:
        return replace(self, learnt=replace(self.learnt, **learnt))

    def with_options(self, **options: Any) -> Problem:
        return replace(self, options=replace(self.options, **options))

    def for_a_survey(self) -> Problem:
        """What all curves depend on is fitted more closely than each of them."""
        return (
            self
            if self.is_trial
            else self.with_options(tolerance=min(self.options.tolerance, _SURVEY_TOLERANCE))
        )

    @property
    def noise(self) -> type[NoiseModel]:
        return NOISE_MODELS[self.options.noise]

    @property
    def knows_variance(self) -> bool:
        """Otherwise each curve's is estimated from its residuals."""
        return self.weighted or self.noise.COUNTS or self.noise.MAGNITUDES

    @cached_property
    def grid(self) -> Grid | None:
        """None where each curve has its own x or its own window."""
        if self.x is None or self.has_own_windows:
            return None
        options = self.options
        window: Any = self.learnt.window if isinstance(options.window, str) else self._in_x(options.window)
        return Grid.of(self.x, window, even=self.response is not None, baseline=self._in_x(options.baseline))

    def _in_x(self, ends: Any) -> Any:
        return ends and tuple(end if end is None else float(end + self.zero) for end in ends)

    @cached_property
    def zero(self) -> Any:
        """The x from which the options count, if that is the same for all curves."""
        return self.x.min() if self.options.relative and self.x is not None else 0

    @cached_property
    def has_own_windows(self) -> bool:
        return self.options.has_own_windows(self.x is None)

    @cached_property
    def whole(self) -> Problem:
        """That of the curves with all their samples."""
        return self.with_options(window=None, events=False, baseline=None, relative=False, origin="first")

    @cached_property
    def of_baseline(self) -> Problem:
        return self.with_options(window=self.options.baseline, baseline=None)

    @property
    def step(self) -> float:
        """That of x, or 0 if it is uneven or each curve's own."""
        grid = self.whole.grid
        return 0.0 if grid is None else grid.step * grid.span

    def aligned(self, samples: int) -> Problem:
        """That of windows which have been moved to the start of an even grid."""
        if samples not in self._aligned:
            self._aligned[samples] = replace(self.whole, x=np.arange(samples, dtype=float), shape=(samples,))
        return self._aligned[samples]

    @cached_property
    def _aligned(self) -> dict[int, Problem]:
        return {}

    @cached_property
    def fitted_x(self) -> Floats:
        """In ascending order."""
        assert self.x is not None and self.grid is not None
        return self.x[self.grid.pick].astype(np.float64)

    def judge(self, y: NDArray[Any], sigma: Any = None) -> Verdict | None:
        """For curves on the grid."""
        usual = self.learnt.usual
        return Usual(*usual).judge(self.fitted_x, y, sigma, self.learnt.strict) if usual else None

    def wild(self, y: NDArray[Any], sigma: Any = None) -> NDArray[np.bool_] | None:
        """Which of them are to be left out of sums, if any."""
        verdict = self.judge(y, sigma)
        return verdict.wild if verdict and verdict.wild.any() else None

    def unlearnt(self, **kept: Any) -> Problem:
        """As it was posed, but for knowing its wild curves. Passes on it are shared among the surveys."""
        return replace(self, learnt=Learnt(usual=self.learnt.usual, strict=self.learnt.strict, **kept))

    @cached_property
    def context(self) -> Context:
        options, grid = self.options, self.grid
        window = (math.nan, math.nan) if grid is None else (float(grid.first), grid.last)
        if self.response is None:
            return Context(window, options.period)
        shift = self.learnt.irf_shift if options.irf_shift == "fit" else options.irf_shift
        x, irf = self.response
        if self.learnt.pulse:
            return Context(window, options.period, 0.0, x, pulse(np.array(self.learnt.pulse), len(x)))
        irf = prepared_response(x, irf, shift, options.period, self.noise.COUNTS)
        return Context(window, options.period, shift, x, irf, self.response_floor)

    @cached_property
    def held_rates(self) -> tuple[float, ...]:
        """NaN stands for one that each curve brings."""
        given = self.learnt.rates or self.options.rates or ()
        held = tuple(math.nan if isinstance(rate, str) else rate for rate in given if rate is not None)
        return held + (math.nan,) * (self.options.term_count - len(held)) if self.learnt.by_label else held

    @property
    def shares_by_label(self) -> bool:
        """Curves with windows of their own have no sum to go by, so they are treated as one label."""
        return bool(self.options.shared_by) or (self.options.shared and self.has_own_windows)

    @cached_property
    def by_label(self) -> dict[str, NDArray[Any]]:
        return {name: np.array(values) for name, values in (self.learnt.by_label or {}).items()}

    @property
    def without_labels(self) -> Problem:
        """With each curve's own rates in place of its label's."""
        if not self.shares_by_label:
            return self
        return self.knowing(by_label=None, norm=None).with_options(shared=False)

    @cached_property
    def free_limits(self) -> list[tuple[float, float]]:
        """Those of each fitted rate, slowest first."""
        options = self.options
        must_decay = options.keeps_nonnegative or (options.finds_pulses and options.method == "refined")
        least = 0.0 if must_decay else -math.inf
        pairs = zip(options.term_bounds, options.rates or [None] * options.term_count, strict=True)
        limits = [bounds for bounds, rate in pairs if rate is None][::-1]
        return [
            (least if lo is None else max(lo, least), math.inf if hi is None else hi) for lo, hi in limits
        ]

    def rate_limits_of(self, terms: int) -> list[tuple[float, float]]:
        """The held rates' and then the others'. With fewer terms than asked, a rate may be any of them."""
        free, limits = terms - len(self.held_rates), self.free_limits
        if 0 < free < len(limits):
            limits = [(min(lo for lo, _ in limits), max(hi for _, hi in limits))] * free
        return [*((rate, rate) for rate in self.held_rates), *limits[:free]]

    def kinds_of(self, terms: int) -> Kinds:
        """The kinds of term in a fit of so many. The search adds oscillations after the decays."""
        options = self.options
        decays = [Stretched if options.stretched else Decay] * (options.term_count - options.oscillations)
        return (
            Offset,
            *[Scatter] * options.scatter,
            *[*decays, *[Oscillation] * options.oscillations][:terms],
        )

    def origin_for(self, first: Any, span: Any, zero: Any = None) -> Any:
        """The origin for one first fitted x, span and first x of all, or for one of each for every curve."""
        options = self.options
        if self.response is not None:
            return 0.0
        if options.origin == "first" or (
            options.origin is None and (options.window == "peak" or self.has_own_windows)
        ):
            return first
        if options.origin is None and not options.relative:
            return first * _is_far(first, span) + 0.0
        return (options.origin or 0.0) + (self.zero if zero is None else zero) + 0 * first


def _is_far(first: Any, span: Any) -> Any:
    return abs(first) > _FAR * span


def warn_if_far(options: Options, first: Any, span: Any) -> None:
    if (
        options.origin is None
        and options.window != "peak"
        and not options.relative
        and np.count_nonzero(_is_far(first, span))
    ):
        warnings.warn(
            f"x starts more than {_FAR} spans from 0, so the amplitudes refer to the first fitted x. "
            "Set origin to choose.",
            stacklevel=4,
        )


def _halo(binning: int | tuple[int, ...], axes: int) -> tuple[int, ...]:
    if isinstance(binning, tuple):
        if len(binning) != axes:
            raise InputError(
                f"binning has {len(binning)} radii, but the curves have {axes} axes. Give one for each."
            )
        return binning
    if binning and not axes:
        raise InputError("binning sums neighbouring curves, and there is only one curve. Leave it out.")
    return (0,) * (axes - 2) + (binning,) * min(axes, 2)
