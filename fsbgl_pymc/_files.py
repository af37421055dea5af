"""Write a file or a folder so that it is either whole or untouched."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, folder: bool = False) -> None:
    """Raise now if `atomic(path)`, or `atomic_folder(path)`, would be refused later."""
    _create_beside(_target(path, folder)).unlink()


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Give a temporary file to write, which takes the place of `path` if the block succeeds."""
    target = _target(path)
    temporary = _create_beside(target)
    try:
        yield temporary
        _sync(temporary, os.O_RDWR)
        with suppress(OSError):  # There may be no old file, or no modes on this file system.
            shutil.copymode(target, temporary)
        temporary.replace(target)
        with suppress(OSError):  # Not every system can open a folder.
            _sync(target.parent, os.O_RDONLY)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """Give a temporary folder to fill, which takes the place of `path` if the block succeeds.

    No system renames one folder over another, so an old one is moved aside for a moment.
    """
    target = _target(path, folder=True)
    temporary = _create_beside(target)
    temporary.unlink()
    old = temporary.with_suffix(".old")
    try:
        temporary.mkdir()
        yield temporary
        for file in filter(Path.is_file, temporary.rglob("*")):
            _sync(file, os.O_RDWR)
        if target.exists():
            shutil.copymode(target, temporary)
            target.rename(old)
        temporary.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in (temporary, old):
            shutil.rmtree(leftover, ignore_errors=True)


def _target(path: PathLike, folder: bool = False) -> Path:
    """What would be replaced: a link's target, so that the link stays."""
    given = Path(path).expanduser()
    if folder and given.exists() and not given.is_dir():
        raise NotADirectoryError(f"{path} is a file, and a folder is to be written. Rename one.")
    if not folder and given.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file in it.")
    if not folder and given.exists() and not given.is_file():
        raise ValueError(f"{path} is not a regular file. Name a file to write.")
    target = given.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{path} is read-only. Choose another name.")
    return target


def _create_beside(target: Path) -> Path:
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(
            f"Cannot write in {target.parent} ({error.strerror}). Choose another folder."
        ) from None
    return temporary


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
