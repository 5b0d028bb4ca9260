"""What a checkpoint needs from the file system: atomic writes and a lock."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


class CheckpointError(ValueError):
    """A folder cannot serve as this run's checkpoint. Nothing in it has been changed."""


def damaged(path: Path, cause: object) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint is damaged: {path} {cause}. Restore the folder from a copy, or start "
        "again in a new one."
    )


def sync(path: Path) -> None:
    """Wait until a file's contents, or a folder's list of names, are on the disk."""
    is_folder = path.is_dir()
    if is_folder and sys.platform == "win32":
        return
    descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder.
        if not (is_folder and error.errno in (errno.EINVAL, errno.ENOTSUP)):
            raise
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """Write a file so that a reader sees the old contents or the new, never a mixture."""
    draft = path.with_name(path.name + ".tmp")
    try:
        with draft.open("wb") as file:
            yield file
        if durable:
            sync(draft)
        os.replace(draft, path)
        if durable:
            sync(path.parent)
    finally:
        draft.unlink(missing_ok=True)


_held: set[int] = set()


def may_write(path: Path) -> bool:
    """Whether this process may change `path`, or create it if it is not there."""
    nearest = next(place for place in (path, *path.parents) if place.exists())
    return os.access(nearest, os.W_OK, effective_ids=os.access in os.supports_effective_ids)


@contextmanager
def locked(path: Path, writes: bool) -> Iterator[None]:
    """Hold a lock that the operating system frees when this process ends, however it ends."""
    if not (writes or path.exists()):
        yield  # a read-only copy that was made without the lock file
        return
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT if writes else os.O_RDONLY, 0o666)
    _held.add(descriptor)
    try:
        _acquire(descriptor, path.parent, writes)
        yield
    finally:
        if descriptor in _held:
            _held.remove(descriptor)
            os.close(descriptor)


def _acquire(descriptor: int, folder: Path, writes: bool) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, (fcntl.LOCK_EX if writes else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise CheckpointError(
            f"The checkpoint {folder} is in use by another process or thread. Wait for that run "
            "or stop it, or give this one a folder of its own."
        ) from None
    except OSError as error:
        if not writes:
            return  # an archive may have no locks, and a reader harms nothing
        raise CheckpointError(
            f"The file system of {folder} has no working file locks ({error}), so two runs could "
            "overwrite each other. Choose another one, or mount it with locks (Lustre: -o flock)."
        ) from error


def _release_in_child() -> None:
    # A forked worker that outlived a killed run would otherwise keep the folder locked.
    while _held:
        os.close(_held.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_release_in_child)
