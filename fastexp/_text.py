"""Text from users' files, made safe to show."""

import re
from collections.abc import Sequence

# Control codes, which terminals obey; line separators; marks that reorder text; and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def one_line(text: str) -> str:
    r"""The text with each character that cannot be shown as its escape, such as \r or \x1b."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def printable(text: str) -> str:
    """Like `one_line`, for a message of several lines."""
    return "\n".join(map(one_line, text.split("\n")))


def storable(value: object) -> str:
    """What HDF5 can store as a string: valid UTF-8 without NUL."""
    return str(value).replace("\0", "").encode(errors="replace").decode()


def some_of(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)
