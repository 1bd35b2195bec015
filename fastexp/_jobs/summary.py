"""A result in a few lines, in bounded memory."""

from __future__ import annotations

import math
import time

import numpy as np

from fastexp._fitting.noise import NOISE_MODELS
from fastexp._fitting.options import Options
from fastexp._fitting.pulse import peak_and_width
from fastexp._fitting.variables import VARIABLES, Detail, parameters
from fastexp._jobs.progress import counted
from fastexp._results.file import ResultFile
from fastexp._results.header import Header
from fastexp._status import SIGNIFICANT_MISFIT, Status, is_usable

_MOST_FOR_A_MEDIAN = 2**18


def terms_with(options: Options, name: str) -> int:
    """How many terms, from the first, have this parameter. A plain decay has no frequency or phase."""
    return options.oscillations if VARIABLES[name].option == "oscillations" else options.term_count


def noun_of(header: Header) -> str:
    return "event" if header.options["events"] else "curve"


def describe_input(header: Header) -> list[str]:
    """What was taken for the curves and for x, and the model."""
    curves = counted(math.prod(header.shape), noun_of(header))
    if len(header.shape) > 1:
        curves += f" ({' × '.join(map(str, header.shape))})"
    x = header.x
    if x.values is None:
        along = "" if header.options["events"] else "with an x for each curve"
    else:
        span = f"{x.values.min():.6g} to {x.values.max():.6g} {x.units}".rstrip()
        along = f"of {counted(len(x.values), 'sample')}, x from {span}"
    dataset = f", {header.dataset}" if header.dataset else ""
    options = header.options
    terms = (
        f"up to {header.term_count} terms"
        if options["terms"] == "auto"
        else counted(header.term_count, "term")
    )
    criterion = NOISE_MODELS[options["noise"]].DESCRIPTION
    model = [terms, "integral estimate" if options["method"] == "integral" else criterion]
    if ringing := options["oscillations"]:
        decays = header.term_count - ringing
        model[0] = counted(ringing, "oscillation") + f" and {counted(decays, 'decay')}" * (decays > 0)
    elif options["stretched"]:
        model[0] = "1 stretched term"
    model[1:1] = ["scattered light"] * options["scatter"]
    if dye := options["irf_lifetime"]:
        model.append(f"reference dye of {dye:g} {header.context.x_units}".rstrip())
    model += ["shared rates"] * options["shared"] + ["rates shared by label"] * bool(options["shared_by"])
    model += ["magnitude"] * options["magnitude"]
    return [
        f"{header.source.name}{dataset}: {curves} {along}".rstrip(),
        *(f"  {note}" for note in header.notes),
        f"Model: {', '.join(model)}",
    ]


def describe_job(header: Header, fitted: int, start: float) -> list[str]:
    """The input, and how fast so many of its curves were fitted since a time of `time.monotonic`."""
    seconds, noun = max(time.monotonic() - start, 1e-6), noun_of(header)
    speed = f"{fitted / seconds:,.{0 if fitted > 10 * seconds else 1}f} {noun}s a second"
    return [*describe_input(header), f"Fitted {counted(fitted, noun)} in {seconds:.2f} s ({speed})"]


def describe_result(result: ResultFile) -> list[str]:
    header, defaults = result.header, vars(Options())
    options = header.options | {"series": bool(header.options.get("series")) or None}  # A note has its files.
    given = (f"{name}={value!r}" for name, value in options.items() if value != defaults.get(name))
    return [
        f"{result.path} is the result for {header.source}",
        *describe_input(header),
        f"Options: {', '.join(given) or 'the defaults'}",
        *summarise(result),
        *(f"Advice: {piece}" for piece in result.advice),
    ]


def summarise(result: ResultFile) -> list[str]:
    """The shares of statuses and misfits, the medians, and what was found from the whole input."""
    header = result.header
    counts = _count(result, "status", len(Status))
    lines = [f"Status: {_shares({code.name: counts[code] for code in Status})}"]
    if header.options["terms"] == "auto":
        chosen = _count(result, "terms", header.term_count + 1)
        named = {counted(terms, "term") + " for": count for terms, count in enumerate(chosen)}
        lines.append(f"Chosen: {_shares(named)}")

    misfits, tested = _count_misfits(result)
    if tested:
        share = f" ({percentage(misfits, tested)}; chance gives 0.1%)" if misfits else ""
        lines.append(
            f"Misfit above {SIGNIFICANT_MISFIT}: {misfits:,} of {counted(tested, noun_of(header))}{share}"
        )

    units = f" {header.context.x_units}".rstrip()
    usable = counts[Status.OK] + counts[Status.AT_BOUND]
    if usable:
        stride = -(-usable // _MOST_FOR_A_MEDIAN)
        # An even stride could lock on to a pattern in the image, such as a detector's columns.
        stride += stride > 1 and stride % 2 == 0
        sampled = f" (of one usable {noun_of(header)} in {stride:,})" if stride > 1 else ""
        for name in parameters(header.fit_options, detail=Detail.SUMMARY):
            found = _medians(result, name, stride)[: terms_with(header.fit_options, name)]
            if medians := ", ".join(f"{median:.5g}" for median in found):
                lines.append(f"Median {name}: {medians} {header.units(name)}".rstrip() + sampled)
        if header.has_own_windows and not header.options["events"]:
            start, stop = (_medians(result, name, stride)[0] for name in ("start", "stop"))
            lines.append(f"Median window: {start:.6g} to {stop:.6g}{units}{sampled}")
    if header.learnt.window:
        first, last = header.context.window
        lines.append(f"Window: {first:.6g} to {last:.6g}{units}")
    if header.options["irf_shift"] == "fit":
        lines.append(f"Shift of the instrument response: {header.context.irf_shift:.5g}{units}")
    if header.options["irf_background"] == "estimate":
        lines.append(f"Floor of the instrument response: {header.context.irf_background:.4g} a sample")
    if header.learnt.pulse and (x := header.context.irf_x) is not None:
        peak, width = (value * (x[1] - x[0]) for value in peak_and_width(header.learnt.pulse))
        lines.append(
            f"Estimated response: centre {x[0] + peak:.4g}{units}, width {width:.3g}{units} at half height"
        )
    if header.learnt.background:
        constant, slope = header.learnt.background
        lines.append(
            f"Pooled background: {constant:.3g} a sample and pixel, plus {slope:.1%} of each curve's mean"
        )
    if not np.isnan(sigma := result.read("sigma")):
        lines.append(f"Estimated noise level: {sigma:.5g} {header.context.y_units}".rstrip())
    return lines


def _count_misfits(result: ResultFile) -> tuple[int, int]:
    """The curves whose misfit is significant, and those that were tested."""
    slabs = (result.read("misfit", region) for region in result.slabs())
    counts = [(np.count_nonzero(z > SIGNIFICANT_MISFIT), np.count_nonzero(~np.isnan(z))) for z in slabs]
    return tuple(np.sum(counts, axis=0).tolist())


def _count(result: ResultFile, name: str, codes: int) -> list[int]:
    slabs = (np.ravel(result.read(name, region)) for region in result.slabs())
    return np.sum([np.bincount(values, minlength=codes)[:codes] for values in slabs], axis=0).tolist()


def _shares(counts: dict[str, int]) -> str:
    total = sum(counts.values())
    return ", ".join(
        f"{name} {count:,} ({percentage(count, total)})" for name, count in counts.items() if count
    )


def _medians(result: ResultFile, name: str, stride: int) -> list[float]:
    samples, seen = [], 0
    for region in result.slabs():
        status = result.read("status", region)
        usable = np.flatnonzero(is_usable(status))
        picked = usable[-seen % stride :: stride]
        seen += len(usable)
        if len(picked):
            samples.append(result.read(name, region).reshape(-1, status.size)[:, picked])
    present = (term[~np.isnan(term)] for term in np.concatenate(samples, axis=1))
    return [float(np.median(term)) for term in present if term.size]


def percentage(count: int, total: int) -> str:
    """A percentage that never rounds to none or to all."""
    share = count / total
    if share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"
