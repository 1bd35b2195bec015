"""Bringing a mask, sigma, instrument response or offset into line with the curves."""

from __future__ import annotations

from math import prod

import numpy as np

from fastexp._errors import InputError
from fastexp._io.array_source import ArraySource
from fastexp._io.source import Curves, Source
from fastexp._io.specs import Named
from fastexp._io.views import Reshaped, Transposed, read_whole


def fitted_to(named: Named, curves: Curves, role: str) -> Source:
    """The companion, in a shape that the solver can broadcast."""
    source, samples = named.layout.source, curves.y.shape[curves.axis]
    is_vector = prod(source.shape) == samples == max(source.shape, default=0)
    if role == "irf":
        return _response(named, samples, is_vector)
    axes = [k for k in range(len(curves.axes)) if role == "sigma" or k != curves.axis]
    target = tuple(curves.y.shape[k] for k in axes)
    source = _in_order(source, named.layout.dims, [curves.axes[k].name for k in axes], target)
    if role == "sigma" and len(source.shape) == 1 and source.shape[0] not in (1, samples):
        raise InputError(
            f"sigma ({named.name}) has {source.shape[0]} values, but a curve has {samples} samples.\n"
            f"Give one for each sample, or an array that broadcasts to {target}."
        )
    if _broadcasts(source.shape, target) or (role == "sigma" and len(source.shape) == 1):
        return source
    if role == "sigma" and is_vector:
        return Reshaped(source, (samples,))
    if [n for n in source.shape if n != 1] == [n for n in target if n != 1]:
        return Reshaped(source, target)
    raise InputError(
        f"The {role} ({named.name}) has shape {source.shape}, which does not fit the "
        f"{'data' if role == 'sigma' else 'curves'}' shape {target}.\n"
        "Give an array of that shape, or one that broadcasts to it."
    )


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(length in (1, wanted) for length, wanted in pairs)


def _in_order(source: Source, dims: tuple[str, ...], names: list[str], target: tuple[int, ...]) -> Source:
    """Where the companion's axes have the names of the curves' axes, the names decide which is which."""
    if not dims or len(set(dims)) < len(dims) or not set(dims) <= set(names):
        return source
    if any(length != target[names.index(dim)] for dim, length in zip(dims, source.shape, strict=True)):
        return source
    ordered = Transposed(source, [dims.index(name) for name in names if name in dims])
    return Reshaped(ordered, tuple(n if name in dims else 1 for name, n in zip(names, target, strict=True)))


def _response(named: Named, samples: int, is_vector: bool) -> Source:
    source, along = named.layout.source, named.layout.along
    if is_vector:
        return Reshaped(source, (samples,))
    if len(along) == 1 and source.shape[along[0]] == samples:
        # A response that was recorded as an image is the sum of its pixels.
        others = tuple(k for k in range(len(source.shape)) if k != along[0])
        return ArraySource(np.asarray(np.nansum(read_whole(source), others, np.float64)))
    raise InputError(
        f"The response ({named.name}) has shape {source.shape}, but a curve has {samples} samples.\n"
        "Give one curve on the same x as the data, as in --irf FILE:DATASET."
    )
