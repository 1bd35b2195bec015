"""Fit a Dask array lazily, chunk by chunk."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._errors import warn_of
from fastexp._fitting.advice.advise import advice_pass, advise
from fastexp._fitting.options import Options
from fastexp._fitting.posing import own_rates, pose_arrays
from fastexp._fitting.problem import WINDOW_ROLES, Block, Problem
from fastexp._fitting.solve import solve_block
from fastexp._fitting.survey.protocol import Pass, Tally, combined
from fastexp._fitting.variables import VARIABLES, shapes

_PER_CURVE = ("mask", "offset", "regions", "shared_by")


def pose_records(options: Options, x: Any, y: Any, axis: int, given: dict[str, Any]) -> tuple[Problem, Block]:
    """Records in a Dask array are computed a stretch at a time, as they are read."""
    problem, block = pose_arrays(options, x, _stand_in(y), axis, **given)
    return problem, replace(block, y=np.moveaxis(y, axis, -1)) if hasattr(y, "dask") else block


def pose_chunks(
    options: Options, x: Any, y: Any, axis: int, given: dict[str, Any]
) -> tuple[Problem, DaskCurves]:
    if hasattr(x, "dask") and x.size == x.shape[axis]:
        x = np.asarray(x)
    # What all curves have in common is small, and goes to every task whole.
    common = ("irf", "sigma") if np.ndim(given["sigma"]) <= 1 else ("irf",)
    given = given | {role: np.asarray(given[role]) for role in common if hasattr(given[role], "dask")}
    stand_ins = {role: _stand_in(value) for role, value in given.items()}
    problem, whole = pose_arrays(options, _stand_in(x), _stand_in(y), axis, **stand_ins)
    chunks = DaskCurves(np.moveaxis(y, axis, -1), problem.halo, options.threads)
    if problem.x is None:
        chunks.add("x", x, axis)
    if "sigma" not in common:
        chunks.add("sigma", given["sigma"], axis)
    else:
        chunks.common["sigma"] = whole.sigma
    for role in _PER_CURVE:
        if getattr(whole, role) is not None:
            chunks.add(role, given[role], None)
    for role in WINDOW_ROLES:
        if (ends := getattr(whole, role)) is not None:
            chunks.add(role, ends, None)
    if options.has_own_rates:
        chunks.add_rates(own_rates(options, given["rates"]))
    return problem, chunks


def fit_lazily(problem: Problem, chunks: DaskCurves) -> dict[str, Any]:
    import dask.array

    # `ok` comes with the rest: Dask can lose a variable from which another of its Dataset is derived.
    own_x = problem.x is None
    common = [name for name, shape in shapes(problem.options, (1,), own_x).items() if not shape]
    leading = shapes(problem.options, (), own_x) | {"ok": ()}
    leading = {name: shape for name, shape in leading.items() if name not in common}
    types = {name: variable.dtype for name, variable in VARIABLES.items()} | {"ok": "?"}
    record = np.dtype([(name, types[name], shape) for name, shape in leading.items()])
    records = chunks.map(partial(_solve_to_records, problem, record, chunks.threads), record)[..., 0]

    # What all curves have in common comes with a fit of none of them, so it need not wait for the chunks.
    nothing = np.empty((0, problem.shape[-1]))
    empty = solve_block(replace(problem, halo=(0,)), Block(nothing, x=nothing if own_x else None), 1)
    variables = {name: np.array(getattr(empty, name)) for name in common}
    # An attribute cannot wait, so the advice is raised when this one number is computed with the rest.
    if problem.options.advice:
        sigma = dask.delayed(partial(_advising, problem))(
            chunks.tally(advice_pass(problem)), variables["sigma"]
        )
        variables["sigma"] = dask.array.from_delayed(sigma, (), np.float64)
    for name, shape in leading.items():
        variables[name] = np.moveaxis(records[name], range(-len(shape), 0), range(len(shape)))
    return variables


def _advising(problem: Problem, tally: Tally, value: Any) -> Any:
    warn_of(advise(problem, tally))
    return value


def _stand_in(value: Any) -> Any:
    """For checking a call: in place of a Dask array, one of its shape and type that takes no memory."""
    if isinstance(value, list):
        return [_stand_in(entry) for entry in value]
    return np.broadcast_to(np.ones((), value.dtype), value.shape) if hasattr(value, "dask") else value


def _solve_to_records(problem: Problem, record: np.dtype[Any], threads: int | None, block: Block) -> Any:
    """All of a curve's numbers in one record, so that one task makes every variable."""
    result, records = solve_block(problem, block, threads), np.empty(block.shape, record)
    for name in record.names or ():
        leading = range(record[name].ndim)
        records[name] = np.moveaxis(getattr(result, name), leading, range(-len(leading), 0))
    return records[..., None]


class DaskCurves:
    """A Dask array and those that go with it, cut into blocks of whole curves with their halos."""

    def __init__(self, y: Any, halo: tuple[int, ...], threads: int | None) -> None:
        from dask.array.overlap import ensure_minimum_chunksize

        if y.numblocks[-1] > 1:  # Whole curves of every frame's pixels could be the whole array.
            y = y.rechunk((*["auto"] * len(halo), -1))
        # A halo reaches only into the next chunk.
        lengths = [
            ensure_minimum_chunksize(min(max(radius, 1), sum(sizes)), [size for size in sizes if size])
            for radius, sizes in zip(halo, y.chunks[:-1], strict=True)
        ]
        self._y = y.rechunk((*lengths, -1))
        self._depths = [radius * (len(sizes) > 1) for radius, sizes in zip(halo, lengths, strict=True)]
        self._arrays = {"y": self._with_halo(self._y)}
        self.common: dict[str, Any] = {}  # what every block gets whole
        self.threads = threads or (1 if self._y.npartitions > 1 else None)  # Dask runs chunks side by side.

    def add(self, role: str, values: Any, axis: int | None) -> None:
        """`axis` is that of the samples, and None for an array with one value for each curve."""
        import dask.array

        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        values, y = dask.array.asarray(values), self._y
        values = values[..., None] if axis is None else values
        values = values[(None,) * (y.ndim - values.ndim)]
        values = values if axis is None else np.moveaxis(values, axis, -1)
        chunks = (*y.chunks[:-1], (values.shape[-1],))
        own = [sizes if n == sum(sizes) else 1 for n, sizes in zip(values.shape, chunks, strict=True)]
        values = dask.array.broadcast_to(values.rechunk(tuple(own)), tuple(map(sum, chunks)), chunks)
        self._arrays[role] = values if axis is None and role != "offset" else self._with_halo(values)

    def add_rates(self, rates: list[Any]) -> None:
        import dask.array

        columns = []
        for values in rates:
            self.add("rates", values[0] if np.ndim(values) == self._y.ndim else values, None)
            columns.append(self._arrays["rates"])
        self._arrays["rates"] = dask.array.concatenate(columns, -1).rechunk({-1: -1})

    def map(self, function: Any, dtype: Any) -> Any:
        """Apply a function of a Block, which gives one value for each curve."""
        import dask.array

        return dask.array.map_blocks(
            partial(_call_on_block, function, tuple(self._arrays), self.common, self._y.chunks, self._depths),
            *self._arrays.values(),
            chunks=(*self._y.chunks[:-1], (1,)),
            meta=np.empty((0,) * self._y.ndim, dtype),
            name=f"fastexp-{dask.base.tokenize(function, self.common, self._depths, self._arrays)}",
        )

    def run_pass(self, this: Pass) -> Tally:
        return self.tally(this).compute()

    def tally(self, this: Pass) -> Any:
        """That of a pass, as a delayed value."""
        import dask
        from dask.array.core import slices_from_chunks

        tasks = self.map(partial(this, threads=self.threads), object).to_delayed(optimize_graph=False).flat
        regions = slices_from_chunks(self._y.chunks)
        sums = [task for task, cuts in zip(tasks, regions, strict=True) if this.needs(cuts[:-1]) is not None]
        while len(sums) > 1:
            sums = [dask.delayed(combined)(sums[start : start + 16]) for start in range(0, len(sums), 16)]
        return sums[0]

    def _with_halo(self, values: Any) -> Any:
        from dask.array.overlap import overlap

        if not any(self._depths):
            return values
        return overlap(values, dict(enumerate([*self._depths, 0])), "none", allow_rechunk=False)


def _call_on_block(
    function: Any,
    roles: tuple[str, ...],
    common: dict[str, Any],
    chunks: tuple[tuple[int, ...], ...],
    depths: list[int],
    *arrays: NDArray[Any],
    block_id: tuple[int, ...] = (),
) -> Any:
    core = tuple(
        slice(depth * (at > 0), depth * (at > 0) + sizes[at])
        for depth, at, sizes in zip(depths, block_id, chunks, strict=False)
    )
    named = {
        role: values[..., 0] if role in (*_PER_CURVE, *WINDOW_ROLES) else values
        for role, values in zip(roles, arrays, strict=True)
    }
    start = tuple(sum(sizes[:at]) for at, sizes in zip(block_id, chunks[:-1], strict=False))
    return function(Block(core=core if any(depths) else None, start=start, **named, **common))
