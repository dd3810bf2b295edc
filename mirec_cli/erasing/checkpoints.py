"""Blanks erased users' rows in a checkpoint, without torch, which an archiver need not have.

`torch.save` writes a zip file with one pickle, and the bytes of each tensor's storage as a member of their
own. Only those bytes are changed, so the checkpoint can still be resumed and exported.
"""

import io
import pickle
from collections import OrderedDict
from pathlib import PurePosixPath
from typing import Any
from zipfile import ZipFile

import msgspec
import numpy as np
from numpy.typing import NDArray

from mirec.bundle.folder import FORMAT_VERSION
from mirec.bundle.user_rows import VIEWER_EMBEDDINGS, blank_users
from mirec.errors import require_version
from mirec.features.known_users import UserTimes

# The NumPy type for each of torch's names. An untyped storage's tensors name their own type.
_DTYPES = {
    "FloatStorage": "<f4",
    "DoubleStorage": "<f8",
    "LongStorage": "<i8",
    "UntypedStorage": "u1",
    "uint32": "<u4",
    "uint64": "<u8",
}


def checkpoint_without_users(content: bytes, erasures: UserTimes) -> bytes | None:
    """The checkpoint's new content, or None if it has none of these users."""
    with ZipFile(io.BytesIO(content)) as archive:
        members = {PurePosixPath(name): bytearray(archive.read(name)) for name in archive.namelist()}
    checkpoint = _ArrayUnpickler(members).load()
    require_version("the checkpoint", found=checkpoint["version"], supported=FORMAT_VERSION)
    trainer = checkpoint["trainer"]
    tables = [
        each[VIEWER_EMBEDDINGS] for each in (checkpoint["best"], trainer["network"], trainer["averaged"])
    ]
    # The optimiser's moments are not stored under their parameter's name, but they have its shape.
    moments = [moment for state in trainer["optimizer"]["state"].values() for moment in state.values()]
    tables += [moment for moment in moments if np.shape(moment) == tables[0].shape]
    channels = msgspec.json.decode(checkpoint["facts"])["description"]["schema"]["channels"]
    if not blank_users(checkpoint["arrays"], tables, channels, erasures):
        return None
    rewritten = io.BytesIO()
    with ZipFile(rewritten, "w") as archive:
        for name, member in members.items():
            archive.writestr(str(name), member)
    return rewritten.getvalue()


class _ArrayUnpickler(pickle.Unpickler):
    """Loads each tensor as a NumPy view of its member. Like torch's `weights_only`, it can run no code."""

    def __init__(self, members: dict[PurePosixPath, bytearray]) -> None:
        self._members = members
        self._root = PurePosixPath(next(iter(members)).parts[0])
        super().__init__(io.BytesIO(members[self._root / "data.pkl"]))

    def find_class(self, module: str, name: str) -> Any:
        allowed = {"OrderedDict": OrderedDict, "_rebuild_tensor_v2": _view, "_rebuild_tensor_v3": _view}
        return (allowed | _DTYPES)[name]

    def persistent_load(self, pid: Any) -> NDArray[Any]:
        _, dtype, key, *_ = pid
        return np.frombuffer(self._members[self._root / "data" / key], dtype)


def _view(
    storage: NDArray[Any],
    offset: int,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    _requires_grad: bool,
    _hooks: object,
    dtype: str | None = None,
) -> NDArray[Any]:
    """Stands in for torch's function that rebuilds a tensor. `offset` and `strides` count elements."""
    kind = np.dtype(dtype or storage.dtype)
    return np.ndarray(
        shape, kind, storage, offset * kind.itemsize, [each * kind.itemsize for each in strides]
    )
