"""How the fit of one curve ended."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """How the fit of one curve ended. The numbers can be used with `OK` and `AT_BOUND` only."""

    # Result files store these codes, so they never change.
    NOT_FITTED = 0
    OK = 1
    AT_BOUND = 2
    UNRESOLVED = 3
    NOT_CONVERGED = 4
    COMPLEX_ROOTS = 5
    NO_SIGNAL = 6
    TOO_FEW_SAMPLES = 7
    INVALID_DATA = 8
    MASKED = 9


def is_usable(status: Any) -> Any:
    """For a code or an array of them: whether the curve's numbers can be used."""
    return (status == Status.OK.value) | (status == Status.AT_BOUND.value)
