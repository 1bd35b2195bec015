"""Files that appear whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fastexp._errors import InputError, OutputExistsError

DRAFT_SUFFIX = ".draft"


def check_output(path: Path, overwrite: bool, inputs: tuple[Path, ...] = ()) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    real = Path(os.path.realpath(path))
    for source in inputs:
        if real.exists() and source.exists() and real.samefile(source):
            raise OutputExistsError(f"The output {path} is an input. Choose another name.")
        if source.is_dir() and real.is_relative_to(source.resolve()):
            raise OutputExistsError(f"The output {path} lies inside the input {source}. Put it elsewhere.")
    if path.is_dir():
        raise InputError(f"The output {path} is a folder. Give the name of a file.")
    if path.exists() and not path.is_file():
        raise InputError(f"The output {path} is not an ordinary file. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent} for the output. Create it first.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"The folder {path.parent} cannot be written to. Put the output elsewhere.")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be made: {error.strerror}. Choose another.") from error


def draft_path(folder: Path) -> Path:
    """A name that no other process, on any machine, will choose."""
    return folder / f"{os.urandom(8).hex()}{DRAFT_SUFFIX}"


@contextmanager
def publishing(
    path: Path, overwrite: bool = True, folder: Path | None = None, synced: bool = True
) -> Iterator[Path]:
    """Give a draft to write, which becomes `path` if the body succeeds and is removed if not.

    A file that is not `synced` can be torn by a power cut, so it needs a checksum.
    """
    draft = draft_path(folder or path.parent)
    try:
        with blaming(path, draft):
            yield draft
            if synced:
                _sync_file(draft)
            _rename(draft, path, overwrite)
            if synced:
                _sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def publish_all(contents: Mapping[Path, bytes], overwrite: bool, folder: Path) -> None:
    """Files that are all written before the first is synced cost the disk less than half the time."""
    with ExitStack() as stack:
        drafts = [stack.enter_context(publishing(path, overwrite, folder, synced=False)) for path in contents]
        for draft, content in zip(drafts, contents.values(), strict=True):
            draft.write_bytes(content)
        for draft in drafts:
            _sync_file(draft)
    for parent in {path.parent for path in contents}:
        _sync_folder(parent)


@contextmanager
def blaming(path: Path, draft: Path) -> Iterator[None]:
    """Put a file's final name, by which a user knows it, on a failure to write its draft."""
    try:
        yield
    except OSError as error:
        if error.errno and (error.filename is None or str(error.filename) == str(draft)):
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
        raise


def _rename(draft: Path, path: Path, overwrite: bool) -> None:
    if not overwrite:
        # A link, unlike a rename, fails if the name was taken meanwhile. Not every file system has links.
        with suppress(OSError):
            return os.link(draft, path)
        if os.path.lexists(path):
            raise _exists(path)
    draft.replace(path)


def _sync_file(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some network file systems cannot.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _exists(path: Path) -> OutputExistsError:
    return OutputExistsError(f"{path} exists. Choose another name, or replace it with --overwrite.")
