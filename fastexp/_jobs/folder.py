"""OUTPUT.parts, where a job keeps its unfinished work.

Every name in it holds the job's fingerprint or is a random draft, and every file appears by rename. That
alone keeps jobs apart. Not all file systems have locks, so they only save work and give better messages.
"""

from __future__ import annotations

import errno
import fnmatch
import json
import os
import re
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import BinaryIO

import h5py

from fastexp._atomic import DRAFT_SUFFIX, publishing
from fastexp._errors import InputError
from fastexp._fitting.problem import Learnt
from fastexp._fitting.threads import uninterrupted
from fastexp._jobs.plan import Plan
from fastexp._results.header import Header, read_header, write_header
from fastexp._results.rows_file import ROWS_ENDING
from fastexp._results.skeleton import write_axes
from fastexp._results.writer import create_hdf5

if sys.platform != "win32":
    import fcntl

_OURS = re.compile(
    rf"((part|copy|sum)-[\w-]+|job)\.[0-9a-f]{{24}}\.\w+|[0-9a-f]{{16}}\{DRAFT_SUFFIX}|lock"
    rf"|input-[0-9a-f-]{{33}}\{ROWS_ENDING}(\.parts)?|(shard-\d+|rates-[0-9a-f]{{16}})\.json"
)
# Reports go first, as they vouch for the rest.
_WORK = ("shard-*", "part-*", "copy-*", "sum-*", "input-*", "rates-*")
_JOB_BYTE, _TURN_BYTE = 0, 1
_working_alone: dict[tuple[int, Path], int] = {}  # File locks do not keep the threads of a process apart.


class BusyError(InputError):
    """A folder in which another job is working."""


@dataclass(frozen=True)
class Record:
    """All that a merge needs beside the parts."""

    header: Header
    plan: Plan
    stamps: dict[str, str]  # of the files that were read
    overwrite: bool
    shards: int | None
    # Shards find it before they fit, since a merge does not open the input.
    advice: Sequence[str] | None = None
    maps: Sequence[str] = ()  # the further columns of a table


@dataclass(frozen=True)
class PartsFolder:
    path: Path

    @classmethod
    def of(cls, output: Path) -> PartsFolder:
        return cls(Path(f"{output.absolute()}.parts"))

    def part(self, fingerprint: str, part: int) -> Path:
        return self.path / f"part-{part:05d}.{fingerprint}.zip"

    def record(self, fingerprint: str) -> Path:
        return self.path / f"job.{fingerprint}.h5"

    def copy(self, fingerprint: str, role: str) -> Path:
        return self.path / f"copy-{role}.{fingerprint}.raw"

    def sum(self, fingerprint: str, of_pass: str, part: int) -> Path:
        return self.path / f"sum-{of_pass}-{part:05d}.{fingerprint}.zz"

    def rows(self, of_input: str, asked: str) -> Path:
        return self.path / f"input-{of_input}-{asked}{ROWS_ENDING}"

    def rates(self, of_inputs: str) -> Path:
        return self.path / f"rates-{of_inputs}.json"

    def report(self, shard: int) -> Path:
        return self.path / f"shard-{shard}.json"

    def reports(self) -> list[Path]:
        """Those of a study's shards, the latest first."""
        return self._latest_first("shard-*")

    def fingerprints(self) -> list[str]:
        """Those of the jobs that have a record here, the one started last first."""
        return [path.name.split(".")[1] for path in self._latest_first("job.*")]

    def _latest_first(self, pattern: str) -> list[Path]:
        written = {}
        for path in self._files(pattern):
            with suppress(FileNotFoundError):  # Its job has just finished.
                written[path] = path.stat().st_mtime_ns
        return sorted(written, key=lambda path: -written[path])

    def finished_parts(self, fingerprint: str) -> list[int]:
        names = (re.match(r"part-(\d+)\.", path.name) for path in self._files(f"part-*.{fingerprint}.zip"))
        return [int(name[1]) for name in names if name]

    def count_stale_parts(self, fingerprint: str) -> int:
        return len([path for path in self._files("part-*") if fingerprint not in path.name])

    def save(self, record: Record) -> None:
        job = {name: value for name, value in vars(record).items() if name not in ("header", "maps")}
        job |= {"maps": record.maps} if record.maps else {}  # Release 1.1.0 refuses an unknown field.
        path = self.record(record.header.fingerprint)
        with publishing(path) as draft, create_hdf5(draft) as (file, _), uninterrupted():
            write_axes(file, record.header.skeleton)
            write_header(file, record.header)
            file.attrs["job"] = json.dumps(job, default=asdict)

    def load(self, fingerprint: str) -> Record | None:
        """None if the record is missing or damaged."""
        try:
            with h5py.File(self.record(fingerprint), "r", locking=False) as file:
                job = json.loads(file.attrs["job"])
                plan = job.pop("plan")
                plan |= {name: tuple(plan[name]) for name in ("shape", "block", "restaged")}
                return Record(read_header(file), Plan(**plan), **job)
        except (OSError, KeyError, ValueError, RuntimeError, TypeError):
            return None

    @contextmanager
    def claim(self, alone: bool) -> Iterator[Claim]:
        """Work in the folder, alone or beside other shards.

        A job that ends well alone is complete, so the folder goes, but no file that a user has put there.
        """
        with ExitStack() as stack:
            if alone:
                key, thread = (os.getpid(), self.path.resolve()), threading.get_ident()
                if _working_alone.setdefault(key, thread) != thread:
                    raise self._busy()
                stack.callback(_working_alone.pop, key)
            lock = stack.enter_context(self._open_lock(alone))
            if not alone:
                yield Claim(lock.fileno())
                return
            try:
                self._remove(f"*{DRAFT_SUFFIX}")  # what killed jobs left
                yield Claim(lock.fileno())
            except BaseException as error:
                # Where locks do not work, a file is gone because another job has begun, and needs the folder.
                if not isinstance(error, FileNotFoundError) and not self._holds_work():
                    self._leave(lock)
                raise
            if not self.is_empty():
                self._remove(*_WORK, f"*{DRAFT_SUFFIX}")
            self._leave(lock)

    def tidy(self) -> None:
        """Remove what a job that is complete has left, unless another is at work here."""
        if self.path.is_dir():
            with suppress(InputError, OSError), self.claim(alone=True):
                pass

    def is_empty(self) -> bool:
        """Whether no job has left anything here but its lock."""
        return all(path.name == "lock" for path in self._files("*"))

    def _leave(self, lock: BinaryIO) -> None:
        # Records go late, so that a rerun after a kill in here can tell that the job was done.
        self._remove("job.*")
        with suppress(OSError):
            try:
                (self.path / "lock").unlink(missing_ok=True)
            except PermissionError:  # Windows removes no open file.
                lock.close()
                (self.path / "lock").unlink()
            lock.close()  # NFS keeps a removed file in its folder while it is open.
            self.path.rmdir()

    def _holds_work(self) -> bool:
        if any(map(self._files, _WORK)):
            return True
        return any(job and job.header.learnt != Learnt() for job in map(self.load, self.fingerprints()))

    def _busy(self) -> InputError:
        return BusyError(f"Another job is working in {self.path}. Wait for it, or choose another output.")

    def _files(self, pattern: str) -> list[Path]:
        try:
            names = fnmatch.filter(os.listdir(self.path), pattern)  # noqa: PTH208, as a glob is much slower
            return [self.path / name for name in names if _OURS.fullmatch(name)]
        except (FileNotFoundError, NotADirectoryError, PermissionError):  # Another job has just finished.
            return []

    def _remove(self, *patterns: str) -> None:
        for pattern in patterns:
            for path in self._files(pattern):
                with suppress(OSError):
                    PartsFolder(path).tidy() if path.suffix == ".parts" else path.unlink()

    def _open_lock(self, alone: bool) -> BinaryIO:
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(f"{self.path} is in the way of the folder for unfinished work. Move it.")
        while True:
            self.path.mkdir(exist_ok=True)
            with suppress(FileNotFoundError):  # A job that has just finished takes the folder with it.
                lock = (self.path / "lock").open("a+b", buffering=0)
                if not _try_lock(lock.fileno(), _JOB_BYTE, alone):
                    lock.close()
                    raise self._busy()
                if os.fstat(lock.fileno()).st_nlink:
                    return lock
                lock.close()


@dataclass(frozen=True)
class Claim:
    _descriptor: int | None  # None where all may go at once

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Let one shard at a time do what all of them need, so that the others find it done."""
        if self._descriptor is None:
            yield
            return
        while not _try_lock(self._descriptor, _TURN_BYTE, alone=True):
            time.sleep(0.05)
        try:
            yield
        finally:
            if sys.platform != "win32":
                with suppress(OSError):
                    fcntl.lockf(self._descriptor, fcntl.LOCK_UN, 1, _TURN_BYTE)


def _try_lock(descriptor: int, byte: int, alone: bool) -> bool:
    """False only if another process is known to hold the lock."""
    if sys.platform != "win32":
        try:
            # Unlike flock's, these locks do not pass to forked workers, which may outlive a killed job.
            fcntl.lockf(descriptor, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB, 1, byte)
        except OSError as error:
            return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True
