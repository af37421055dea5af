"""The container: numeric arrays in NetCDF groups, a JSON manifest, and a checksum of both."""

import hashlib
import json
import math
import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np
from numpy.typing import ArrayLike

from ... import _memory
from ..._files import PathLike, atomic
from ..._version import __version__

FORMAT = 6
Node = dict[str, Any]
"""A part of the manifest."""

_SIGNATURE = b"\x89HDF"
_COMPRESS_FROM = 4096


@dataclass(frozen=True)
class Group:
    """A view of the file's arrays from one NetCDF group."""

    path: str = "/"
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    dims: dict[str, Sequence[str]] = field(default_factory=dict)

    def __truediv__(self, name: str) -> "Group":
        return Group(posixpath.join(self.path, name), self.arrays, self.dims)

    def put(self, name: str, values: ArrayLike, *dims: str) -> Node:
        """Store a numeric array, and return the manifest's reference to it."""
        array, path = np.asarray(values), posixpath.join(self.path, name)
        self.arrays[path] = array
        self.dims[path] = dims or [f"{name}_{axis}" for axis in range(array.ndim)]
        # The order in memory decides how BLAS rounds, so it is part of predicting identically.
        return {"variable": path, "order": "F" if np.isfortran(array) else "C"}

    def get(self, reference: Node) -> np.ndarray:
        return np.asarray(self.arrays[reference["variable"]], order=reference["order"])

    def put_any(self, name: str, values: ArrayLike | None, *dims: str) -> Node | None:
        return None if values is None else self.put(name, values, *dims)

    def get_any(self, reference: Node | None) -> np.ndarray | None:
        return None if reference is None else self.get(reference)


def write_archive(
    path: PathLike, manifest: Node, root: Group, variables: Sequence[str] = ()
) -> None:
    text = np.frombuffer(json.dumps(manifest, allow_nan=False).encode("ascii"), "S1")
    root.put("manifest", text, "manifest_character")
    with atomic(path) as temporary:
        try:
            with netCDF4.Dataset(temporary, "w", format="NETCDF4") as file:
                file.title = "A fitted full-scale basis graphical lasso"
                file.source = f"fsbgl-pymc {__version__}"
                file.comment = "Open it with fsbgl_pymc.load. `manifest` is JSON that explains it."
                file.fsbgl_format = np.int32(FORMAT)
                if variables:
                    file.fsbgl_variables = json.dumps(list(variables))
                file.fsbgl_sha256 = _checksum(root.arrays)
                for name, array in root.arrays.items():
                    _write_variable(file, name, array, root.dims[name])
        except RuntimeError as error:
            raise OSError(f"Could not write {path} ({error}). Is the disk full?") from None


def _write_variable(
    file: netCDF4.Dataset, path: str, array: np.ndarray, dims: Sequence[str]
) -> None:
    folder, name = posixpath.split(path)
    group = file if folder == "/" else file.createGroup(folder)
    for dim, size in zip(dims, array.shape, strict=True):
        if dim not in group.dimensions:
            group.createDimension(dim, size)
    compression: Literal["zlib"] | None = "zlib" if array.nbytes >= _COMPRESS_FROM else None
    native = array.astype(array.dtype.newbyteorder("="), copy=False)
    native = native.view(native.dtype.newbyteorder("="))  # Zarr's "<" would stay, and netCDF4 warn
    variable = group.createVariable(
        name, native.dtype, dims, compression=compression, complevel=1, fill_value=False
    )
    if array.size:
        variable[...] = native


def read_archive(path: PathLike) -> tuple[Node, Group, int]:
    """The manifest, the arrays and the format, once they are known to be as they were written."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with source.open("rb") as stream:
        if not _SIGNATURE.startswith(stream.read(len(_SIGNATURE))):
            raise _foreign(path)
    try:
        with netCDF4.Dataset(source.resolve()) as file:
            _check_format(path, getattr(file, "fsbgl_format", None))
            format = int(file.fsbgl_format)
            file.set_auto_maskandscale(False)
            variables, expected = dict(_variables(file)), str(file.fsbgl_sha256)
            size = sum(8 * math.prod(variable.shape) for variable in variables.values())
            _memory.require(size, f"Loading {path}", "Load it on a machine with more memory")
            arrays = {name: np.asarray(variable[...]) for name, variable in variables.items()}
    except (OSError, RuntimeError, AttributeError, UnicodeError) as error:
        raise _damaged(path, getattr(error, "strerror", None) or str(error)) from None
    if "/manifest" not in arrays or _checksum(arrays) != expected:
        raise _damaged(path, "its contents do not match its checksum")
    return json.loads(arrays["/manifest"].tobytes()), Group(arrays=arrays), format


def _check_format(path: PathLike, version: object) -> None:
    if not isinstance(version, int | np.integer) or version < 1:
        raise _foreign(path)
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, which is newer than fsbgl-pymc {__version__} reads "
            f"(up to {FORMAT}). Upgrade fsbgl-pymc to open it."
        )


def _variables(group: netCDF4.Dataset) -> Iterator[tuple[str, netCDF4.Variable]]:
    for name, variable in group.variables.items():
        yield posixpath.join(group.path, name), variable
    for child in group.groups.values():
        yield from _variables(child)


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        little = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        digest.update(f"{name} {little.dtype.str} {list(little.shape)}\n".encode())
        digest.update(little.data)
    return digest.hexdigest()


def _foreign(path: PathLike) -> ValueError:
    return ValueError(
        f"{path} is not a saved fit. Give a file that `Fit.save` or `fsbgl fit` wrote."
    )


def _damaged(path: PathLike, reason: str) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({reason}). Copy or save it again.")
