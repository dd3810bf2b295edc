"""Reads and writes a bundle's folder.

    manifest.json    the format's version, the current model's id, and its files' checksums
    older.json       the same for the earlier models that are kept, newest first
    runs.json        see `mirec.bundle.runs`
    3f9a1c2e/        a model's files

A model's files are fully written before the manifest names them, and the manifest is replaced atomically,
so a reader finds the old model or the new one and never a mixture. Only erasure changes a model's file
afterwards, by `replace_model_file`, and the model keeps its id.
"""

import fcntl
import hashlib
import os
import re
import shutil
import stat
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, NamedTuple, TypeVar

import msgspec
from msgspec.structs import replace

from mirec.atomic_write import atomic_write
from mirec.bundle.description import BundleError
from mirec.errors import NewerFormatError, require_version

# Of bundles and checkpoints. Version 2 added kinds of field.
FORMAT_VERSION = 2
RUNS_FILE = "runs.json"
_MANIFEST_FILE = "manifest.json"
# Earlier releases wrote the previous model's manifest here. It is read until the current model next changes.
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


class _BundleManifest(_Versioned, omit_defaults=True):
    """The content of manifest.json: a model's id and its files' checksums."""

    id: Annotated[str, msgspec.Meta(pattern=f"^{_MODEL_ID_PATTERN}$")]
    sha256: dict[Annotated[str, msgspec.Meta(pattern=r"^\w[\w.]*$")], str]
    # The checksums that files had before `replace_model_file`, which are valid too.
    former_sha256: dict[str, str] = {}
    # In manifest.json only: the model that a rollback took out of use, for as long as this one is pinned.
    rolled_back: str | None = None

    def accepts(self, name: str, content: bytes) -> bool:
        return _checksum(content) in (self.sha256.get(name), self.former_sha256.get(name))


class _OlderModels(_Versioned):
    """The content of older.json."""

    models: list[_BundleManifest]


class ModelChangedError(BundleError):
    """The folder's current model is not the one that a new model was meant to replace."""


class FolderState(NamedTuple):
    """The current model's id, and while a rollback has pinned it, that of the model rolled back."""

    current: str | None = None
    rolled_back: str | None = None


def read_state(path: Path) -> FolderState:
    """A folder with no manifest that can be read has no current model."""
    try:
        manifest = _read_manifest(path / _MANIFEST_FILE)
    except (BundleError, OSError):
        return FolderState()
    return FolderState(manifest.id, manifest.rolled_back)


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
    """The id of the model with these files, which is a hash of them as they were first written."""
    return _checksum(msgspec.json.encode(_checksums(files)))[:8]


def write_files(path: Path, files: Mapping[str, bytes], *, replacing: FolderState | None = None) -> str:
    """Make `files` the current model, and return its id. The oldest model goes if there are too many.

    Raises ModelChangedError if `replacing` is given and the folder is no longer in that state.
    """
    require_writable(path)
    manifest = _BundleManifest(FORMAT_VERSION, model_id(files), _checksums(files))
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    with write_lock(path):
        if replacing is not None and (state := read_state(path)) != replacing:
            how = "a rollback" if state.rolled_back else "another command"
            raise ModelChangedError(
                f"{how} changed {path} during the run, and it now has model {state.current}"
            )
        kept = _intact_manifests(path)
        # A model that is kept already is not written again, since users may have been erased from it.
        if manifest.id not in kept:
            (path / manifest.id).mkdir(mode=0o700, exist_ok=True)
            for name, content in files.items():
                with atomic_write(path / manifest.id / name) as file:
                    file.write(content)
        _make_current(path, kept.get(manifest.id, manifest), kept)
    return manifest.id


def roll_back(path: Path, model: str | None = None) -> str:
    """Make a kept model the current one, by default the previous one, and return its id.

    That pins it until a new model is written, unless it is the very model that was rolled back.
    """
    if not path.is_dir():
        raise BundleError(f"{path} is not a bundle's folder")
    with write_lock(path):
        kept = _intact_manifests(path)
        if model is None:
            chosen = _previous_manifest(path)
            _read_verified_files(path, chosen)
        elif model in kept:
            chosen = kept[model]
        else:
            raise BundleError(f"{path} holds no intact model {model}; it has {', '.join(kept)}")
        state = read_state(path)
        left = state.rolled_back or state.current
        _make_current(path, chosen, kept, rolled_back=None if left == chosen.id else left)
    return chosen.id


def unpin(path: Path) -> str:
    """End the pin that a rollback left, if there is one, and return the current model's id."""
    read_files(path)
    with write_lock(path):
        manifest = _read_manifest(path / _MANIFEST_FILE)
        _write_json(path / _MANIFEST_FILE, replace(manifest, rolled_back=None))
    return manifest.id


def model_folders(path: Path, *, copy_seconds: float) -> list[Path]:
    """The folders of all models, even those that no manifest lists, as after a crash.

    An unlisted one that has changed within `copy_seconds` is left out, since its manifest may be on its way.
    Raises BundleError if the manifest is damaged or from a later release.
    """
    if (path / _MANIFEST_FILE).exists():
        _read_manifest(path / _MANIFEST_FILE)
    listed = kept_models(path)
    return [
        folder
        for folder in sorted(filter(_is_model_folder, path.iterdir()))
        if folder.name in listed or folder.stat().st_ctime <= time.time() - copy_seconds
    ]


def replace_model_file(file: Path, content: bytes) -> None:
    """Change a file of one of the `model_folders`. The caller holds the `write_lock`.

    The manifests first accept both contents, so the model is whole at every moment, even after a crash.
    """
    path, model, name = file.parent.parent, file.parent.name, file.name
    former = file.read_bytes()

    def updated(manifest: _BundleManifest) -> _BundleManifest:
        # A damaged file must not gain a valid checksum.
        if manifest.id != model or not manifest.accepts(name, former):
            return manifest
        return replace(
            manifest,
            sha256=manifest.sha256 | {name: _checksum(content)},
            former_sha256=manifest.former_sha256 | {name: _checksum(former)},
        )

    for record in (path / _MANIFEST_FILE, path / _PREVIOUS_FILE):
        with suppress(BundleError, FileNotFoundError):
            if (manifest := _read_manifest(record)).id == model:
                replace_content(record, _formatted(updated(manifest)))
    with suppress(BundleError, FileNotFoundError):
        older = read_versioned(path / _OLDER_FILE, _OlderModels, _OLDER_FORMAT_VERSION)
        replace_content(path / _OLDER_FILE, _formatted(replace(older, models=[*map(updated, older.models)])))
    replace_content(file, content)


def replace_content(file: Path, content: bytes) -> None:
    """Rewrite a file atomically. It keeps its mode and owner, so that the same processes can read it."""
    status = file.stat()
    with atomic_write(file) as output:
        # Only root may give a file away.
        with suppress(PermissionError):
            os.fchown(output.fileno(), status.st_uid if os.geteuid() == 0 else -1, status.st_gid)
        os.fchmod(output.fileno(), stat.S_IMODE(status.st_mode))
        output.write(content)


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


def _make_current(
    path: Path, manifest: _BundleManifest, kept: Mapping[str, _BundleManifest], rolled_back: str | None = None
) -> None:
    """Write the manifests, then delete the models that no longer fit.

    older.json comes first, so a crash at any point loses track of none.
    """
    earlier = [replace(each, rolled_back=None) for each in kept.values() if each.id != manifest.id]
    if earlier:
        _write_json(path / _OLDER_FILE, _OlderModels(_OLDER_FORMAT_VERSION, earlier[: _KEPT_MODELS - 1]))
    (path / _PREVIOUS_FILE).unlink(missing_ok=True)
    _write_json(path / _MANIFEST_FILE, replace(manifest, rolled_back=rolled_back))
    for each in earlier[_KEPT_MODELS - 1 :]:
        shutil.rmtree(path / each.id)


def _read_manifest(file: Path) -> _BundleManifest:
    return read_versioned(file, _BundleManifest, FORMAT_VERSION)


def _write_json(file: Path, content: _Versioned) -> None:
    with atomic_write(file) as output:
        output.write(_formatted(content))


def _formatted(content: _Versioned) -> bytes:
    return msgspec.json.format(msgspec.json.encode(content)) + b"\n"


def _read_verified_files(path: Path, manifest: _BundleManifest) -> dict[str, bytes]:
    files = {}
    for name in manifest.sha256:
        file = path / manifest.id / name
        try:
            files[name] = file.read_bytes()
        except OSError as error:
            raise BundleError(f"{file} cannot be read: {error.strerror}") from None
        if not manifest.accepts(name, files[name]):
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


def _previous_manifest(path: Path) -> _BundleManifest:
    current = read_state(path).current
    for manifest in _listed_manifests(path):
        if manifest.id != current:
            return manifest
    raise BundleError(f"{path} holds no earlier model to go back to")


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
    """Hold an exclusive lock on a bundle's or a checkpoint's folder, waiting for any other writer."""
    folder = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)
