"""Options that cannot go with the arrays of a call, or with one another, are refused by name."""

from typing import Any

from fastexp._errors import InputError
from fastexp._fitting.noise import NOISE_MODELS
from fastexp._fitting.option_values import PER_CURVE
from fastexp._fitting.options import Options


def refuse_conflicts(
    options: Options, own_x: bool, binned: bool, measured: bool, has_irf_x: bool, weighted: bool
) -> None:
    has_irf = measured or options.irf == "estimate"
    noise = NOISE_MODELS[options.noise]
    counts = noise.COUNTS
    held_rates = [rate for rate in options.rates or () if isinstance(rate, float)]
    conflicts = {
        "rates with a value for each curve cannot go with shared, shared_by, regions or offset='pooled', "
        "which take the curves together. Hold one rate for all.": (
            options.has_own_rates and (options.sharing or options.regions or options.offset == "pooled")
        ),
        f"sigma cannot go with noise={options.noise!r}, where the counts set the noise. Drop one.": weighted
        and counts,
        "method='integral' cannot go with irf. Use method='refined'.": has_irf
        and options.method == "integral",
        f"binning cannot go with noise={options.noise!r}, since a sum of magnitudes has another noise.": (
            binned and noise.MAGNITUDES
        ),
        f"{options.sharing} with noise={options.noise!r} needs sigma, so that all curves count alike.": (
            options.sharing and noise.RESCALES and not weighted
        ),
        "magnitude cannot go with irf. Leave one out.": has_irf and options.magnitude,
        f"regions and offset='pooled' add up curves, so they cannot go with noise={options.noise!r}.": (
            (options.regions or options.offset == "pooled") and (noise.MAGNITUDES)
        ),
        f"offset='pooled' cannot go with noise={options.noise!r}, as it would pool the outliers. Fit it.": (
            options.offset == "pooled" and noise.RESCALES
        ),
        "offset='pooled' cannot go with magnitude. Fit the offset.": options.magnitude
        and options.offset == "pooled",
        "oscillations cannot go with irf. Fit the tail, with a window.": options.oscillations and has_irf,
        "stretched cannot go with irf. Fit the tail, with a window.": options.stretched and has_irf,
        "scatter needs irf, whose shape the scattered light has.": options.scatter and not has_irf,
        "scatter cannot go with irf='estimate', which takes scattered light for a part of the response. "
        "Give a measured irf.": options.scatter and not measured,
        "irf_lifetime needs a measured irf: the decay of the reference dye.": options.irf_lifetime
        and not measured,
        "irf_shift needs irf.": options.irf_shift != 0 and not has_irf,
        "irf_shift cannot go with irf='estimate', which finds the response's place too. Leave it out.": (
            options.irf_shift != 0 and not measured
        ),
        "irf_x needs a measured irf.": has_irf_x and not measured,
        "irf_background needs a measured irf.": options.irf_background != 0 and not measured,
        "regions cannot go with binning: each adds up curves. Drop one.": options.regions and binned,
        "regions and offset='pooled' need one x for all curves. Give a 1-D x.": (
            own_x and (options.regions or options.offset == "pooled")
        ),
        "origin cannot go with irf, where amplitudes refer to the pulse. Leave it out.": (
            has_irf and options.origin not in (None, 0)
        ),
        "irf and binning need one x for all curves. Give a 1-D x.": own_x and (has_irf or binned),
        f"period needs decays, but rates is {options.rates}. Hold rates above 0.": (
            options.period and min(held_rates, default=1) <= 0
        ),
        f"offset is held at {options.offset}, below 0. Raise it, or set nonnegative=False (--signed).": (
            counts and options.keeps_nonnegative and isinstance(options.offset, float) and options.offset < 0
        ),
    }
    for message, applies in conflicts.items():
        if applies:
            raise InputError(message)
    if options.window or options.events or options.baseline or options.relative or options.shared_by:
        _refuse_for_windows(options, binned, has_irf)


def _refuse_for_windows(options: Options, binned: bool, has_irf: bool) -> None:
    together = {"irf": has_irf, "binning": binned, "offset='pooled'": options.offset == "pooled"}
    signed = {"magnitude": options.magnitude, "period": options.period}
    signed[f"noise={options.noise!r}"] = NOISE_MODELS[options.noise].MAGNITUDES
    are_arrays = isinstance(options.window, tuple) and PER_CURVE in options.window
    of_events = {
        "regions": options.regions,
        "baseline": options.baseline,
        "window='peak'": options.window == "peak",
        "a window for each curve": are_arrays,
        "an origin but 'first'": isinstance(options.origin, float),
    }
    across_labels = {"shared": options.shared, "regions": options.regions, "binning": binned}
    across_labels["offset='pooled'"] = options.offset == "pooled"
    pairs: list[tuple[str, Any, dict[str, Any]]] = [
        ("events", options.events, together | signed | of_events),
        ("window='pulse'", options.window == "pulse", together | signed),
        ("A window for each curve", are_arrays, together | signed | {"regions": options.regions}),
        ("baseline", options.baseline, together | signed | {"a held offset": options.offset != "fit"}),
        ("relative", options.relative, {"irf": has_irf}),
        ("shared_by", options.shared_by, across_labels),
    ]
    for name, is_used, others in pairs:
        for other in (other for other, is_too in others.items() if is_used and is_too):
            raise InputError(f"{name} cannot go with {other}. Leave one of them out.")
