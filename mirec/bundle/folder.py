"""Reads and writes a bundle's folder.

    manifest.json    the format's version, the current model's id, and its files' checksums
    previous.json    the same for the model that it replaced
    3f9a1c2e/        a model's files

A model's files are fully written before the manifest names them, and the manifest is replaced atomically,
so a reader finds the old model or the new one and never a mixture.
"""

import fcntl
import hashlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import msgspec

from mirec.atomic_write import atomic_write
from mirec.bundle.description import BundleError
from mirec.errors import NewerFormatError, require_version

FORMAT_VERSION = 1
_MANIFEST_FILE = "manifest.json"
_PREVIOUS_FILE = "previous.json"
_MODEL_ID_PATTERN = "[0-9a-f]{8}"


class _Versioned(msgspec.Struct):
    """Only a manifest's version, which is decoded first because a newer format may differ in the rest."""

    version: int


class _BundleManifest(_Versioned):
    """The content of manifest.json or previous.json: a model's id and its files' checksums."""

    id: Annotated[str, msgspec.Meta(pattern=f"^{_MODEL_ID_PATTERN}$")]
    sha256: dict[Annotated[str, msgspec.Meta(pattern=r"^\w[\w.]*$")], str]


def read_files(path: Path) -> tuple[str, dict[str, bytes]]:
    """The current model's id and its files, verified against their checksums."""
    if not (path / _MANIFEST_FILE).exists():
        raise BundleError(f"{path} is not a bundle: it has no {_MANIFEST_FILE}")
    while True:
        manifest = _read_manifest(path / _MANIFEST_FILE)
        try:
            return manifest.id, _read_verified_files(path, manifest)
        except BundleError:
            # If two newer models were written since the manifest was read, the second write deleted this
            # model's files. Retry unless the manifest is unchanged.
            if _read_manifest(path / _MANIFEST_FILE) == manifest:
                raise


def bundle_stamp(path: Path) -> str | None:
    """A cheap fingerprint that changes whenever the model at `path` does. None if there is no bundle.

    It covers the model's files as well as the manifest, so a bundle that was refused while half copied is
    tried again once the copy is complete. It opens only a regular file, since any other might never answer.
    """
    try:
        files = [path / _MANIFEST_FILE]
        with suppress(BundleError):
            if files[0].is_file():
                manifest = _read_manifest(files[0])
                files += [file for name in manifest.sha256 if (file := path / manifest.id / name).exists()]
        return " ".join(f"{s.st_ino}:{s.st_size}:{s.st_mtime_ns}" for s in map(Path.stat, files))
    except OSError:
        return None


def require_writable(path: Path) -> None:
    """Raise if `path` is a file, or a folder that is not a bundle and holds unrelated files."""
    if path.exists() and not path.is_dir():
        raise BundleError(f"{path} is a file, but a bundle is a folder")
    if path.exists() and not (path / _MANIFEST_FILE).exists():
        for entry in path.iterdir():
            if not (entry.name.startswith(".") or entry.name == _PREVIOUS_FILE or _is_model_folder(entry)):
                raise BundleError(
                    f"{path} is not a bundle and holds {entry.name}: choose a new or empty folder"
                )


def write_files(path: Path, files: Mapping[str, bytes]) -> str:
    """Make `files` the current model, and return its id, which is a hash of the files.

    The replaced model is kept for `roll_back`, and the one before that is deleted.
    """
    require_writable(path)
    checksums = {name: _checksum(content) for name, content in sorted(files.items())}
    manifest = _BundleManifest(FORMAT_VERSION, _checksum(msgspec.json.encode(checksums))[:8], checksums)
    path.mkdir(parents=True, exist_ok=True)
    with _write_lock(path):
        current = _manifest_if_intact(path, _MANIFEST_FILE)
        previous = _manifest_if_intact(path, _PREVIOUS_FILE)
        (path / manifest.id).mkdir(exist_ok=True)
        for name, content in files.items():
            with atomic_write(path / manifest.id / name) as file:
                file.write(content)
        if current and current.id != manifest.id:
            _write_manifest(path / _PREVIOUS_FILE, current)
        _write_manifest(path / _MANIFEST_FILE, manifest)
        if (
            current
            and previous
            and current.id != manifest.id
            and previous.id not in (current.id, manifest.id)
        ):
            shutil.rmtree(path / previous.id)
    return manifest.id


def roll_back(path: Path) -> str:
    """Swap the current model and the previous one, and return the id of the new current model."""
    if not (path / _PREVIOUS_FILE).is_file():
        raise BundleError(f"{path} holds no earlier model to go back to")
    with _write_lock(path):
        current = _manifest_if_intact(path, _MANIFEST_FILE)
        previous = _read_manifest(path / _PREVIOUS_FILE)
        _read_verified_files(path, previous)
        _write_manifest(path / _MANIFEST_FILE, previous)
        if current:
            _write_manifest(path / _PREVIOUS_FILE, current)
    return previous.id


def _read_manifest(file: Path) -> _BundleManifest:
    content = file.read_bytes()
    try:
        found = msgspec.json.decode(content, type=_Versioned).version
        require_version(f"bundle {file.parent}", found=found, supported=FORMAT_VERSION)
        return msgspec.json.decode(content, type=_BundleManifest)
    except NewerFormatError as error:
        raise BundleError(str(error)) from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise BundleError(f"{file} is damaged: {error}") from None


def _write_manifest(file: Path, manifest: _BundleManifest) -> None:
    with atomic_write(file) as output:
        output.write(msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")


def _read_verified_files(path: Path, manifest: _BundleManifest) -> dict[str, bytes]:
    files = {}
    for name, checksum in manifest.sha256.items():
        file = path / manifest.id / name
        try:
            files[name] = file.read_bytes()
        except OSError as error:
            raise BundleError(f"{file} cannot be read: {error.strerror}") from None
        if _checksum(files[name]) != checksum:
            raise BundleError(f"{file} is damaged: it does not match its checksum")
    return files


def _manifest_if_intact(path: Path, name: str) -> _BundleManifest | None:
    """The manifest called `name`, or None if it or its model is missing or damaged.

    A damaged model is not worth keeping, and must not displace an intact earlier one.
    """
    try:
        manifest = _read_manifest(path / name)
        _read_verified_files(path, manifest)
    except (BundleError, OSError):
        return None
    return manifest


def _is_model_folder(entry: Path) -> bool:
    return entry.is_dir() and re.fullmatch(_MODEL_ID_PATTERN, entry.name) is not None


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@contextmanager
def _write_lock(path: Path) -> Iterator[None]:
    """Hold an exclusive lock on the bundle's folder, waiting for any other writer to finish."""
    folder = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)
