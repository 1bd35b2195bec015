"""Fit a DataArray, and get a Dataset with its coordinates and units."""

from __future__ import annotations

import json
from collections.abc import Hashable
from dataclasses import asdict, replace
from datetime import date
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from fastexp._errors import InputError, InputTypeError, import_extra, warn_of
from fastexp._fitting.context import Context
from fastexp._fitting.fit import ARRAY_OPTIONS, fit_events, fit_in_memory
from fastexp._fitting.labels import numbered
from fastexp._fitting.lazy import fit_lazily, pose_chunks, pose_records
from fastexp._fitting.option_values import rate_entries
from fastexp._fitting.options import Options
from fastexp._fitting.posing import pose_arrays
from fastexp._fitting.survey.learn import learn
from fastexp._fitting.survey.protocol import on_block
from fastexp._fitting.survey.regions import summed_regions
from fastexp._fitting.variables import VARIABLES, axis_labels, shapes
from fastexp._inputs.meanings import is_label, is_time
from fastexp._status import STATUS_ATTRIBUTES
from fastexp._times import as_seconds
from fastexp._version import __version__

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

__all__ = ["fit"]

_SAMPLE_DIMENSIONS = ("sample", "samples", "point", "points", "bin", "bins")


def __dir__() -> list[str]:
    return __all__


def fit(array: DataArray, dim: Hashable, terms: int | Literal["auto"] = 1, **options: Any) -> Dataset:
    """Fit every curve along `dim`. The numbers have the same bits as those of `fastexp.fit`.

    On a Dask array the result is lazy. Only options that need all curves together read the array at once,
    chunk by chunk: `window="peak"`, `offset="pooled"`, `irf="estimate"`, `irf_shift="fit"` and `shared`.
    With `regions` the result is not lazy, and has the dimension "region". Nor is it with `events`,
    where it has the dimension "event", with the coordinates of each event's record.
    Advice is raised as a FitWarning,
    and is kept in the attribute `advice`; in a lazy result it is only raised, when all of that is computed.

    Args:
        array: The curves. Its `units`, and those of x, give the units of the result.
        dim: The coordinate that is x, or the dimension along which it runs. A coordinate with more
            dimensions gives each channel an x of its own.
        terms: 1 to 8, or "auto".
        **options: Those of `fastexp.fit`, but for `axis`. `sigma`, `mask`, `offset`, `regions`, `irf`, the
            ends of `window` and the entries of `rates` may be DataArrays, which are matched to `array` by
            dimensions and labels. An `irf` whose coordinate is another grid is rebinned. `shared_by` may
            also name a coordinate.

    Examples:
        >>> import xarray
        >>> time = xarray.DataArray(np.linspace(0, 10, 50), dims="time")
        >>> array = (1 + 5 * np.exp(-time / 2)).assign_coords(time=time)
        >>> round(fastexp.xarray.fit(array, "time").lifetime.sel(term=1).item(), 6)
        2.0
    """
    xarray = import_extra("xarray", "xarray", "fastexp.xarray.fit")
    if not isinstance(array, xarray.DataArray):
        raise InputTypeError(
            f"array must be a DataArray, not {type(array).__name__}. "
            "Pick one variable of a Dataset; plain arrays go to fastexp.fit."
        )
    if "axis" in options:
        raise InputTypeError(f"axis does not apply to a DataArray, where {dim!r} names it. Leave it out.")
    x, along = _find_x(array, dim)
    axis = array.dims.index(along)
    positions = x.values if x.ndim == 1 else _lined_up(x, "x", array, along)
    if options.get("irf_x") is None and (own := _own_grid(options.get("irf"), x)) is not None:
        options["irf_x"] = own
    if options.get("irf_x") is not None:
        options |= {
            role: options[role].values for role in ("irf", "irf_x") if hasattr(options.get(role), "dims")
        }
    if options.get("rates") is not None:
        options["rates"] = [_lined_up(rate, "rates", array, along) for rate in rate_entries(options["rates"])]
    if isinstance(name := options.get("shared_by"), str):
        if name not in (*array.coords, *array.dims):
            raise InputError(f"shared_by is {name!r}, which is not one of the coordinates {[*array.coords]}.")
        options["shared_by"] = array[name]
    given = {role: _lined_up(options.pop(role, None), role, array, along) for role in ARRAY_OPTIONS}
    options |= {
        role: given[role] for role in ("offset", "regions", "rates", "irf") if given[role] is not None
    }
    if given["shared_by"] is not None:
        options["shared_by"] = given["shared_by"] = numbered(given["shared_by"])
    if isinstance(ends := options.get("window"), tuple | list):
        options["window"] = [
            np.asarray(_lined_up(end, "window", array, along)) if np.ndim(end) else end for end in ends
        ]
    for name in {"window", "baseline", "origin"} & set(options):
        options[name] = _position(options[name], x, bool(options.get("relative")))
    given["window"] = options.get("window")
    checked = Options.parse(terms=terms, **options)

    chunks = None
    if checked.events:
        problem, block = pose_records(checked, positions, array.data, axis, given)
    elif array.chunks is not None and array.size:
        problem, chunks = pose_chunks(checked, positions, array.data, axis, given)
    else:
        problem, block = pose_arrays(checked, positions, array.data, axis, **given)
    if checked.regions:
        run = chunks.run_pass if chunks else on_block(block, checked.threads)
        (labels, problem, block), chunks = summed_regions(problem, run), None
        coords = {name: values for name, values in array.coords.items() if not values.dims}
        array = xarray.DataArray(block.y, coords | {"region": labels}, ("region", along), attrs=array.attrs)
    if chunks:
        problem = learn(problem, chunks.run_pass)
        variables, context, advice = fit_lazily(problem, chunks), problem.context, tuple[str, ...]()
    else:
        result = fit_events(problem, block) if checked.events else fit_in_memory(problem, block)
        array = _of_events(array, along, result.record) if checked.events else array
        # A Fit is frozen, and the arrays of a Dataset are expected to be writable.
        variables = {
            name: np.array(getattr(result, name)) for name in (*shapes(checked, (), problem.x is None), "ok")
        }
        context, advice = result._context, result.advice
    x_units = "s" if x.dtype.kind in "Mm" else str(x.attrs.get("units", "")).partition(" since ")[0]
    context = replace(context, x_units=x_units, y_units=str(array.attrs.get("units", "")))
    dataset = _as_dataset(variables, checked, context, array, x, along)
    warn_of(advice)
    return dataset.assign_attrs(advice="\n".join(advice)) if advice else dataset


def _of_events(records: DataArray, along: Hashable, numbers: Any) -> DataArray:
    """An array without samples, whose dimension "event" has the coordinates of each event's record."""
    import xarray

    sizes = {name: size for name, size in records.sizes.items() if name != along}
    places = np.unravel_index(numbers, tuple(sizes.values())) if sizes else ()
    picks = {name: xarray.Variable("event", at) for name, at in zip(sizes, places, strict=True)}
    coords = {
        "event_axis" if name == "event" else name: own.variable.isel({dim: picks[dim] for dim in own.dims})
        for name, own in records.coords.items()
        if along not in own.dims
    }
    return xarray.DataArray(np.empty((len(numbers), 0)), coords, ("event", along), attrs=records.attrs)


def _find_x(array: DataArray, dim: Hashable) -> tuple[DataArray, Hashable]:
    """The coordinate, and the dimension along which it is fitted."""
    candidates = [name for name, coordinate in array.coords.items() if coordinate.ndim]
    if isinstance(dim, Hashable) and dim in candidates:
        x = array.coords[dim]
        return x, dim if dim in x.dims else _fitted_dimension(x)
    if isinstance(dim, Hashable) and dim in array.dims:
        others = [name for name in candidates if dim in array.coords[name].dims]
        if len(others) == 1 and (x := array.coords[others[0]]).ndim > 1 and dim in _could_run_along(x):
            return x, dim
        remedy = f"Name one of {others} instead." if others else "Give it one with assign_coords."
        raise InputError(f"The dimension {dim!r} has no coordinate to serve as x. {remedy}")
    raise InputError(f"{dim!r} is not a coordinate along the array. Name one of {candidates}.")


def _could_run_along(x: DataArray) -> list[Hashable]:
    """Its dimensions, but for those that are named or labelled as channels are."""
    texts = {name for name in x.dims if name in x.coords and x.coords[name].dtype.kind in "OSUT"}
    return [name for name in x.dims if x.sizes[name] > 1 and name not in texts and not is_label(str(name))]


def _fitted_dimension(x: DataArray) -> Hashable:
    def runs_one_way(name: Hashable) -> bool:
        steps = np.diff(as_seconds(x.isel(dict.fromkeys(set(x.dims) - {name}, 0)).values).astype(np.float64))
        return bool((steps > 0).all() or (steps < 0).all())

    dims = [*x.dims] if x.ndim == 1 else _could_run_along(x)
    if len(dims) > 1:
        dims = [name for name in dims if runs_one_way(name)]
    if len(dims) > 1:
        dims = [name for name in dims if str(name).lower() in _SAMPLE_DIMENSIONS or is_time(str(name))]
    if len(dims) != 1:
        raise InputError(
            f"{x.name!r} has the dimensions {x.dims}, and it is not clear along which the curves run. "
            f"Give that one the name of the coordinate, as with array.rename({{{x.dims[-1]!r}: {x.name!r}}})."
        )
    return dims[0]


def _own_grid(irf: Any, x: DataArray) -> Any:
    """The coordinate of a response that was not recorded on x."""
    if getattr(irf, "ndim", 0) != 1 or x.ndim != 1 or not hasattr(irf, "coords"):
        return None
    own = irf.coords.get(x.name)
    return None if own is None or _is_part_of(x.values, own.values) else own.values


def _is_part_of(x: NDArray[Any], own: NDArray[Any]) -> bool:
    return np.array_equal(np.sort(x), np.sort(own[(own >= x.min()) & (own <= x.max())]))


def _position(value: Any, x: DataArray, relative: bool = False) -> Any:
    """A window or an origin, also where it is given as `sel` takes it: as a slice, or with times as text."""
    if isinstance(value, slice):
        value = (value.start, value.stop) if relative else _selected(value, x)
    if isinstance(value, tuple | list):
        return [_position(end, x, relative) for end in value]
    is_text = isinstance(value, str) and value not in ("peak", "pulse", "first")
    if x.dtype.kind in "Mm" and (is_text or isinstance(value, date)):
        import pandas

        value = pandas.Timedelta(value) if x.dtype.kind == "m" or relative else pandas.Timestamp(value)
        if (zone := getattr(x.dtype, "tz", None)) and not relative and not value.tz:
            value = value.tz_localize(zone)
    if hasattr(value, "to_numpy"):  # an element of a coordinate, or a date or duration of pandas
        return value.to_numpy()[()]
    return value


def _selected(cut: slice, x: DataArray) -> tuple[Any, Any]:
    """The ends of what `sel` takes: a slice runs the way that x does, and a date covers its whole day."""
    if cut.step not in (None, 1):
        raise InputError(f"window is {cut}, and cannot have a step. Select from the array with sel first.")
    if x.ndim > 1:
        return cut.start, cut.stop
    index = x.to_index()

    def last_in(end: Any) -> Any:
        if isinstance(end, str) and x.dtype.kind in "Mm":
            rising = index.sort_values()
            if len(covered := rising[rising.slice_indexer(end, end)]):
                return covered[-1]
        return end

    if index.is_monotonic_decreasing:
        lo, hi = (as_seconds(end) for end in _position([cut.stop, last_in(cut.start)], x))
        if lo is None or hi is None or lo < hi:
            return lo, hi
    return cut.start, last_in(cut.stop)


def _lined_up(value: Any, role: str, array: DataArray, along: Hashable) -> Any:
    """A DataArray's values, in the shape in which `fastexp.fit` takes them. Anything else is left alone."""
    if not hasattr(value, "dims"):
        return value
    curves = [name for name in array.dims if name != along]
    if role == "rates" and value.sizes.get("term") == 1 and "term" not in curves:
        value = value.squeeze("term")
    allowed = {"sigma": list(array.dims), "x": list(array.dims), "irf": [along]}.get(role, curves)
    if not set(value.dims) <= set(allowed):
        raise InputError(
            f"{role} has the dimensions {value.dims}, and may have only {tuple(allowed)}. "
            "Select from the others, or rename them."
        )
    for name in value.dims if role != "x" else ():
        own, wanted = getattr(value, "indexes", {}).get(name), array.indexes.get(name)
        if own is not None and wanted is not None and not own.equals(wanted):
            if not (own.is_unique and wanted.isin(own).all()):
                raise InputError(f"{role} has other labels along {name!r} than the array. Align them first.")
            value = value.isel({name: own.get_indexer(wanted)})
        if value.sizes[name] != array.sizes[name]:
            raise InputError(
                f"{role} has length {value.sizes[name]} along {name!r}, and the array {array.sizes[name]}. "
                "Align them first."
            )
    if set(value.dims) <= {along}:
        return value.values
    ordered = value.transpose(*(name for name in allowed if name in value.dims))
    return ordered.data[tuple(slice(None) if name in value.dims else None for name in allowed)]


def _as_dataset(
    variables: dict[str, Any],
    options: Options,
    context: Context,
    array: DataArray,
    x: DataArray,
    along: Hashable,
) -> Dataset:
    import xarray

    leading = axis_labels(options)
    # As in a result file, the array's names give way to the result's.
    clashes = {*array.dims, *array.coords} & {*variables, *leading}
    along_x = [name for name, values in array.coords.items() if along in values.dims]
    kept = xarray.Dataset(coords=array.drop_vars(along_x).coords)
    renamed = {name: f"{name}_axis" for name in clashes}
    dims = [renamed.get(name, name) for name in array.dims if name != along]
    dataset = kept.rename(
        {old: new for old, new in renamed.items() if old in kept.coords or old in kept.dims}
    )
    dataset = dataset.assign_coords(leading)

    dataset["ok"] = (dims, variables.pop("ok"))
    for name, values in variables.items():
        variable = VARIABLES[name]
        is_date = name in ("origin", "start", "stop") and x.dtype.kind == "M"
        units = "seconds since 1970-01-01" if is_date else context.units(variable)
        own_dims = (*variable.axes, *dims) if np.ndim(values) else ()
        dataset[name] = (own_dims, values, {"units": units} if units else {})
    dataset["status"].attrs.update(STATUS_ATTRIBUTES)
    dataset.attrs.update(
        source=f"fastexp {__version__}", options=json.dumps(asdict(options)), window=list(context.window)
    )
    if context.irf is not None:
        dataset.attrs["irf_shift"] = context.irf_shift
    return dataset
