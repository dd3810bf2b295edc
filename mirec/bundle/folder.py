"""A bundle on disk.

    manifest.json    the format's version, the current model's id, and its files' checksums
    previous.json    the same for the model that it replaced
    3f9a1c2e/        a model's files

A model's files are complete before the manifest names them, and the manifest is replaced in one rename,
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
_MANIFEST, _PREVIOUS = "manifest.json", "previous.json"
_MODEL_ID = "[0-9a-f]{8}"


class _Versioned(msgspec.Struct):
    version: int


class _BundleManifest(_Versioned):
    id: Annotated[str, msgspec.Meta(pattern=f"^{_MODEL_ID}$")]
    sha256: dict[Annotated[str, msgspec.Meta(pattern=r"^\w[\w.]*$")], str]


def read_files(path: Path) -> tuple[str, dict[str, bytes]]:
    """The current model's id and its files, checked."""
    if not (path / _MANIFEST).is_file():
        raise BundleError(f"{path} is not a bundle: it has no {_MANIFEST}")
    while True:
        manifest = _read_manifest(path / _MANIFEST)
        try:
            return manifest.id, _checked_files(path, manifest)
        except BundleError:
            # Two newer models may have come since, and with the second our files went.
            if _read_manifest(path / _MANIFEST) == manifest:
                raise


def bundle_stamp(path: Path) -> str | None:
    """Cheap, and changes with the model at `path`. None if there is none.

    It covers the model's files too, so that a bundle refused while half copied is tried again when whole.
    """
    try:
        files = [path / _MANIFEST]
        with suppress(BundleError):
            manifest = _read_manifest(files[0])
            files += [file for name in manifest.sha256 if (file := path / manifest.id / name).exists()]
        return " ".join(f"{s.st_ino}:{s.st_size}:{s.st_mtime_ns}" for s in map(Path.stat, files))
    except OSError:
        return None


def require_writable(path: Path) -> None:
    """Refuse a place where a bundle would be mixed up with somebody's other files."""
    if path.exists() and not path.is_dir():
        raise BundleError(f"{path} is a file, but a bundle is a folder")
    if path.exists() and not (path / _MANIFEST).exists():
        for entry in path.iterdir():
            if not (entry.name.startswith(".") or entry.name == _PREVIOUS or _is_model(entry)):
                raise BundleError(
                    f"{path} is not a bundle and holds {entry.name}: choose a new or empty folder"
                )


def write_files(path: Path, files: Mapping[str, bytes]) -> str:
    """Make `files` the current model, keeping the one they replace. Returns the new id."""
    require_writable(path)
    checksums = {name: _checksum(content) for name, content in sorted(files.items())}
    manifest = _BundleManifest(FORMAT_VERSION, _checksum(msgspec.json.encode(checksums))[:8], checksums)
    path.mkdir(parents=True, exist_ok=True)
    with _one_writer(path):
        current, previous = _if_sound(path, _MANIFEST), _if_sound(path, _PREVIOUS)
        (path / manifest.id).mkdir(exist_ok=True)
        for name, content in files.items():
            with atomic_write(path / manifest.id / name) as file:
                file.write(content)
        if current and current.id != manifest.id:
            _write_manifest(path / _PREVIOUS, current)
        _write_manifest(path / _MANIFEST, manifest)
        if (
            current
            and previous
            and current.id != manifest.id
            and previous.id not in (current.id, manifest.id)
        ):
            shutil.rmtree(path / previous.id)
    return manifest.id


def roll_back(path: Path) -> str:
    """Swap the current model and the previous one. Returns the id now current."""
    if not (path / _PREVIOUS).is_file():
        raise BundleError(f"{path} holds no earlier model to go back to")
    with _one_writer(path):
        current, previous = _if_sound(path, _MANIFEST), _read_manifest(path / _PREVIOUS)
        _checked_files(path, previous)
        _write_manifest(path / _MANIFEST, previous)
        if current:
            _write_manifest(path / _PREVIOUS, current)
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


def _checked_files(path: Path, manifest: _BundleManifest) -> dict[str, bytes]:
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


def _if_sound(path: Path, name: str) -> _BundleManifest | None:
    """A damaged model is not worth keeping, and must not push out a sound earlier one."""
    try:
        manifest = _read_manifest(path / name)
        _checked_files(path, manifest)
    except (BundleError, OSError):
        return None
    return manifest


def _is_model(entry: Path) -> bool:
    return entry.is_dir() and re.fullmatch(_MODEL_ID, entry.name) is not None


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@contextmanager
def _one_writer(path: Path) -> Iterator[None]:
    folder = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)
