"""Loops compiled by Numba, which release the GIL so that threads can share them out."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def jit(**options: object) -> Callable[[Function], Function]:
    """A decorator with Numba's options. The code is kept on disk, if there is anywhere to write."""

    options = {"nogil": True, "no_cfunc_wrapper": True} | options  # no C code calls them

    def decorate(function: Function) -> Function:
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # a read-only install and home: each process compiles for itself
            compiled = numba.njit(**options)(function)
        return cast(Function, compiled)

    return decorate
