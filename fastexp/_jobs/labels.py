"""The labels of `shared_by` in a file. Inputs that are fitted together match them by their names."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fastexp._arrays import Floats
from fastexp._fitting.labels import numbered
from fastexp._inputs.curves import Curves


class Labels(NamedTuple):
    numbers: Floats  # each curve's place among the names, or NaN
    names: tuple[str, ...]

    @classmethod
    def of(cls, values: Any, numbers: Floats | None = None) -> Labels:
        numbers = numbered(values if numbers is None else numbers)
        found, firsts = np.unique(numbers, return_index=True)
        return cls(numbers, tuple(map(_name, np.ravel(values)[firsts[~np.isnan(found)]].tolist())))

    def among(self, names: tuple[str, ...]) -> Floats:
        """Each curve's place among these names, if there are any."""
        if not names:
            return self.numbers
        places = {name: place for place, name in enumerate(names)}
        own = np.array([*(places.get(name, np.nan) for name in self.names), np.nan])
        return own[np.nan_to_num(self.numbers, nan=-1).astype(np.int64)]


def _name(label: Any) -> str:
    """The same for a number of any type."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def coordinate_named(spec: Any, curves: Curves) -> Labels | None:
    """In a shape that broadcasts to the curves. An axis without values is labelled by its indices."""
    axes = [(axis, curves.y.shape[k]) for k, axis in enumerate(curves.axes) if k != curves.axis]
    for k, (axis, length) in enumerate(axes if isinstance(spec, str) else ()):
        for own in (*axis.others, axis):
            if own.name == spec:
                values = np.arange(length) if own.values is None else own.values
                # These are names, even if they are temperatures or dates.
                numbers = np.where(values == values, np.unique(values, return_inverse=True)[1], np.nan)
                return Labels.of(values, numbers.reshape(-1, *[1] * (len(axes) - 1 - k)))
    return None
