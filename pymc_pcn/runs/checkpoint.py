"""The checkpoint folder. docs/checkpoint-format.md specifies it."""

import hashlib
import json
import os
import shutil
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pymc_pcn.runs import codec
from pymc_pcn.runs.draws import Column, DrawArray, write_metadata
from pymc_pcn.runs.files import CheckpointError, damaged, locked, may_write, replacing, sync
from pymc_pcn.runs.sampler import Batch, Bookmark, Point

FORMAT = "pymc_pcn checkpoint"
VERSION = 3

MANIFEST = "pymc_pcn.json"
UNFINISHED = "pymc_pcn.new"
LOCK = "pymc_pcn.lock"
DRAWS = "draws.zarr"
STATE = "state"
# Left in otherwise empty folders by file managers and file systems.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found", ".ipynb_checkpoints"}


@contextmanager
def open_checkpoint(path: str | os.PathLike[str]) -> Iterator["Checkpoint"]:
    """Take sole use of a folder that is new, empty or a checkpoint; or share a read-only one."""
    folder = Path(path).expanduser().resolve()
    # Before the lock, which would add a file to a folder that is not ours.
    has_run = folder.exists() and _read_manifest(folder)
    is_writable = all(may_write(folder / name) for name in (".", LOCK, STATE, DRAWS))
    if not (is_writable or has_run):
        raise CheckpointError(
            f"{folder} is read-only, or is in a folder that is, and holds no run to open. Give a "
            "folder that you may write to."
        )
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / LOCK, is_writable):
        checkpoint = Checkpoint(folder, is_writable)
        is_new = not checkpoint.run
        try:
            yield checkpoint
        except BaseException:
            # A model that fails at once is about to be edited, and would then be refused.
            if is_new and not checkpoint.has_progress:
                with suppress(OSError):
                    checkpoint.clear()
            raise


def _digest(run: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()


def _read_manifest(folder: Path) -> dict[str, Any]:
    """The description of the stored run; empty if the folder is free for a new one."""
    if not folder.is_dir():
        raise CheckpointError(f"{folder} is a file, not a checkpoint. Give the path of a folder.")
    path = folder / MANIFEST
    names = set(os.listdir(folder)) - _LITTER
    if MANIFEST not in names:
        if UNFINISHED in names:
            names -= {UNFINISHED, DRAWS, STATE}
        elif {DRAWS, STATE} <= names:
            raise damaged(path, "is missing")
        if others := sorted(names - {LOCK}):
            raise CheckpointError(
                f"{folder} is not a checkpoint and is not empty: it holds {', '.join(others[:3])}. "
                "Give a new or empty folder."
            )
        return {}
    try:
        manifest = json.loads(path.read_bytes())
        known = manifest["format"] == FORMAT and manifest["version"] >= 1
        newer = known and manifest["version"] > VERSION
        intact = known and not newer and manifest["sha256"] == _digest(manifest["run"])
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(path, f"cannot be read ({error!r})") from error
    if newer:
        raise CheckpointError(
            f"The checkpoint {folder} has a newer format (version {manifest['version']}) than this "
            f"release reads ({VERSION}). Upgrade pymc-pcn."
        )
    if not intact:
        raise damaged(path, "does not match its checksum")
    return manifest["run"]


class Checkpoint:
    """A folder. `create`, `reserve`, `save_labels`, `append` and `clear` need its lock."""

    def __init__(self, folder: Path, is_writable: bool = True) -> None:
        self.folder, self.is_writable = folder, is_writable
        self.run = _read_manifest(folder)
        self.has_progress = False
        self._checksums: dict[int, dict[str, int]] = {}
        self._unsynced: dict[int, set[Path]] = defaultdict(set)

    @property
    def columns(self) -> list[Column]:
        return [Column(**column) for column in self.run["columns"]]

    def arrays(self, warmup: bool) -> list[DrawArray]:
        if warmup and not self.run["warmup"]:
            return []
        return [DrawArray(self.folder / DRAWS, column, warmup) for column in self.columns]

    def create(self, run: dict[str, Any], columns: list[Column], starts: list[Point]) -> None:
        """Begin a run. The manifest appears last, so that half a beginning is no checkpoint."""
        self.clear()
        run = {"id": uuid.uuid4().hex, "began_in": VERSION, **run}
        self.run = json.loads(json.dumps(run | {"columns": list(map(asdict, columns))}))
        draft = self.folder / UNFINISHED
        draft.write_bytes(self._manifest())
        sync(draft)
        (self.folder / STATE).mkdir()
        self._save("starts", {"points": starts})
        for chain in range(len(starts)):
            self._save(f"chain-{chain}", {"state": vars(Bookmark(chain)), "checksums": {}})
        os.replace(draft, self.folder / MANIFEST)
        sync(self.folder)

    def _manifest(self) -> bytes:
        manifest = {"format": FORMAT, "version": VERSION, "sha256": _digest(self.run)}
        return (json.dumps({**manifest, "run": self.run}, indent=1) + "\n").encode()

    def clear(self) -> None:
        """Remove a run that has no draws, in an order that a kill at any point leaves usable."""
        if (self.folder / MANIFEST).exists():
            os.replace(self.folder / MANIFEST, self.folder / UNFINISHED)
        for name in (DRAWS, STATE):
            if (self.folder / name).exists():
                shutil.rmtree(self.folder / name)
        (self.folder / UNFINISHED).unlink(missing_ok=True)

    def _save(self, name: str, contents: dict[str, Any]) -> None:
        codec.save(self.folder / STATE / f"{name}.npz", {"of": [self.run["id"], name], **contents})

    def _load(self, name: str) -> dict[str, Any]:
        path = self.folder / STATE / f"{name}.npz"
        contents = codec.load(path)
        if not isinstance(contents, dict) or contents.get("of") != [self.run["id"], name]:
            raise damaged(path, "belongs to another run or chain")
        return contents

    def save_labels(self, labels: dict[str, Any]) -> None:
        self._save("labels", {"labels": labels})

    def labels(self) -> dict[str, Any] | None:
        """None if no call has drawn in this format yet."""
        is_stored = (self.folder / STATE / "labels.npz").exists()
        return self._load("labels")["labels"] if is_stored else None

    def starts(self) -> list[Point]:
        return self._load("starts")["points"]

    def state(self, chain: int) -> Bookmark:
        """A chain's last saved state. Later draws are void, and `append` goes on from here."""
        contents = self._load(f"chain-{chain}")
        self._checksums[chain] = contents["checksums"]
        return Bookmark(**contents["state"])

    def verify(self, chain: int) -> Bookmark:
        """Check every stored byte of a chain, and return the state that counts them."""
        state = self.state(chain)
        done, tune = state.iteration, self.run["tune"]
        for warmup, count in ((True, min(done, tune)), (False, max(done - tune, 0))):
            for array in self.arrays(warmup):
                if array.checksum(chain, count) != self._checksums[chain].get(array.key, 0):
                    raise damaged(array.path, f"does not match the checksum of chain {chain}")
        return state

    def reserve(self, draws: int, done: list[int], coords: Mapping[str, np.ndarray]) -> None:
        """Make room for `draws` draws, when the chains have made `done` iterations."""
        tune = self.run["tune"]
        if not self.is_writable:
            if (made := min(done) - tune) >= draws:
                return
            fewer = f", or open what it has with draws={made}" if made > 0 else ""
            raise CheckpointError(
                f"The checkpoint {self.folder} is read-only, and has only {max(made, 0)} of the "
                f"{draws} draws asked for. To go on, make it or a copy of it writable{fewer}."
            )
        # Before any state of this version is saved, which an older release would misread.
        if min(done) < tune + draws and (self.folder / MANIFEST).read_bytes() != self._manifest():
            with replacing(self.folder / MANIFEST) as file:
                file.write(self._manifest())
        lengths = dict.fromkeys(self.arrays(True), tune)
        lengths |= dict.fromkeys(self.arrays(False), max(draws, max(done) - tune))
        write_metadata(self.folder / DRAWS, lengths, self.run["chains"], coords)

    def append(self, batch: Batch) -> None:
        """Write draws, and if a state comes with them, make all up to it permanent."""
        warmup = batch.start < self.run["tune"]
        start = batch.start if warmup else batch.start - self.run["tune"]
        checksums, unsynced = self._checksums[batch.chain], self._unsynced[batch.chain]
        for array, values in zip(self.arrays(warmup), batch.values, strict=True):
            unsynced.update(array.write(batch.chain, start, values))
            checksums[array.key] = zlib.crc32(values.data, checksums.get(array.key, 0))
        if batch.state is not None:
            # The draws must be on the disk before a state that counts them.
            folders = {folder for file in unsynced for folder in file.parents[:3]}
            for path in unsynced | folders:
                sync(path)
            unsynced.clear()
            self._save(f"chain-{batch.chain}", {"state": vars(batch.state), "checksums": checksums})
            self.has_progress = True
