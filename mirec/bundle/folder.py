"""Reads and writes a bundle's folder.

    manifest.json    the format's version, the current model's id, and its files' checksums
    previous.json    the same for the model that it replaced
    older.json       the same for all the earlier models that are kept, newest first
    runs.json        see `mirec.bundle.runs`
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
from typing import Annotated, TypeVar

import msgspec

from mirec.atomic_write import atomic_write
from mirec.bundle.description import BundleError
from mirec.errors import NewerFormatError, require_version

# Version 2 added kinds of field. A model that has none of them is written as version 1.
FORMAT_VERSION = 2
RUNS_FILE = "runs.json"
_MANIFEST_FILE = "manifest.json"
_PREVIOUS_FILE = "previous.json"
_OLDER_FILE = "older.json"
_OLDER_FORMAT_VERSION = 1
_MODEL_ID_PATTERN = "[0-9a-f]{8}"
# The number of models in a folder, with the current one.
_KEPT_MODELS = 5

_Content = TypeVar("_Content")


class _Versioned(msgspec.Struct):
    """Only a manifest's version, which is decoded first because a newer format may differ in the rest."""

    version: int


class _BundleManifest(_Versioned):
    """The content of manifest.json or previous.json: a model's id and its files' checksums."""

    id: Annotated[str, msgspec.Meta(pattern=f"^{_MODEL_ID_PATTERN}$")]
    sha256: dict[Annotated[str, msgspec.Meta(pattern=r"^\w[\w.]*$")], str]


class _OlderModels(_Versioned):
    """The content of older.json."""

    models: list[_BundleManifest]


def read_files(path: Path) -> tuple[str, dict[str, bytes]]:
    """The current model's id and its files, verified against their checksums."""
    if not (path / _MANIFEST_FILE).exists():
        raise BundleError(f"{path} is not a bundle: it has no {_MANIFEST_FILE}")
    while True:
        manifest = _read_manifest(path / _MANIFEST_FILE)
        try:
            return manifest.id, _read_verified_files(path, manifest)
        except BundleError:
            # Newer models may have displaced this one since its manifest was read. Retry if so.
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
            is_record = entry.name in (_PREVIOUS_FILE, _OLDER_FILE, RUNS_FILE)
            if not (entry.name.startswith(".") or is_record or _is_model_folder(entry)):
                raise BundleError(
                    f"{path} is not a bundle and holds {entry.name}: choose a new or empty folder"
                )


def model_id(files: Mapping[str, bytes]) -> str:
    """The id of the model with these files, which is a hash of them."""
    return _checksum(msgspec.json.encode(_checksums(files)))[:8]


def write_files(path: Path, files: Mapping[str, bytes], version: int = 1) -> str:
    """Make `files` the current model, and return its id. The oldest model goes if there are too many."""
    require_writable(path)
    manifest = _BundleManifest(version, model_id(files), _checksums(files))
    path.mkdir(parents=True, exist_ok=True)
    with write_lock(path):
        kept = _intact_manifests(path)
        (path / manifest.id).mkdir(exist_ok=True)
        for name, content in files.items():
            with atomic_write(path / manifest.id / name) as file:
                file.write(content)
        _make_current(path, manifest, kept)
    return manifest.id


def roll_back(path: Path, model: str | None = None) -> str:
    """Make a kept model the current one, by default the previous one, and return its id."""
    if not (path / _PREVIOUS_FILE).is_file():
        raise BundleError(f"{path} holds no earlier model to go back to")
    with write_lock(path):
        kept = _intact_manifests(path)
        if model is None:
            chosen = _read_manifest(path / _PREVIOUS_FILE)
            _read_verified_files(path, chosen)
        elif model in kept:
            chosen = kept[model]
        else:
            raise BundleError(f"{path} holds no intact model {model}; it has {', '.join(kept)}")
        _make_current(path, chosen, kept)
    return chosen.id


def kept_models(path: Path) -> list[str]:
    """The ids of the folder's models: the current one, then the others by when they last were."""
    return list(dict.fromkeys(manifest.id for manifest in _listed_manifests(path)))


def read_versioned(file: Path, content_type: type[_Content], supported: int) -> _Content:
    """Decode one of the folder's JSON files. Raises BundleError if it is damaged or from a later release."""
    content = file.read_bytes()
    try:
        found = msgspec.json.decode(content, type=_Versioned).version
        require_version(f"bundle {file.parent}", found=found, supported=supported)
        return msgspec.json.decode(content, type=content_type)
    except NewerFormatError as error:
        raise BundleError(str(error)) from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise BundleError(f"{file} is damaged: {error}") from None


def _make_current(path: Path, manifest: _BundleManifest, kept: Mapping[str, _BundleManifest]) -> None:
    """Write the manifests, then delete the models that no longer fit.

    older.json comes first and lists the previous model too, so a crash at any point loses track of none.
    """
    earlier = [each for each in kept.values() if each.id != manifest.id]
    if earlier:
        _write_json(path / _OLDER_FILE, _OlderModels(_OLDER_FORMAT_VERSION, earlier[: _KEPT_MODELS - 1]))
        _write_json(path / _PREVIOUS_FILE, earlier[0])
    _write_json(path / _MANIFEST_FILE, manifest)
    for each in earlier[_KEPT_MODELS - 1 :]:
        shutil.rmtree(path / each.id)


def _read_manifest(file: Path) -> _BundleManifest:
    return read_versioned(file, _BundleManifest, FORMAT_VERSION)


def _write_json(file: Path, content: _Versioned) -> None:
    with atomic_write(file) as output:
        output.write(msgspec.json.format(msgspec.json.encode(content)) + b"\n")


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


def _listed_manifests(path: Path) -> list[_BundleManifest]:
    """The manifests that can be read, from the current model's to the oldest. Some may repeat."""
    manifests = []
    for name in (_MANIFEST_FILE, _PREVIOUS_FILE):
        with suppress(BundleError, OSError):
            manifests.append(_read_manifest(path / name))
    with suppress(BundleError, OSError):
        manifests += read_versioned(path / _OLDER_FILE, _OlderModels, _OLDER_FORMAT_VERSION).models
    return [manifest for manifest in manifests if (path / manifest.id).is_dir()]


def _intact_manifests(path: Path) -> dict[str, _BundleManifest]:
    """The listed manifests by id, without damaged models, which must not displace intact earlier ones."""
    intact = {}
    for manifest in _listed_manifests(path):
        if manifest.id not in intact:
            with suppress(BundleError):
                _read_verified_files(path, manifest)
                intact[manifest.id] = manifest
    return intact


def _checksums(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: _checksum(content) for name, content in sorted(files.items())}


def _is_model_folder(entry: Path) -> bool:
    return entry.is_dir() and re.fullmatch(_MODEL_ID_PATTERN, entry.name) is not None


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@contextmanager
def write_lock(path: Path) -> Iterator[None]:
    """Hold an exclusive lock on the bundle's folder, waiting for any other writer to finish."""
    folder = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)
