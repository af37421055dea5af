"""How a variable's values were stored, and which stored numbers mean "missing" (CF 2.5.1, 8.1)."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from netCDF4 import default_fillvals

from .._types import Floats

Attributes: TypeAlias = Mapping[Hashable, object] | Mapping[str, object]

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


def declared(attribute: object) -> np.ndarray:
    """An attribute's numbers, even if they were written as text. None has none."""
    array = np.ravel(np.asarray([] if attribute is None else attribute))
    if array.dtype.kind in "fiu":
        return array
    return np.array(_NUMBER.findall(" ".join(map(str, array))), dtype=float)


@dataclass(frozen=True)
class Packing:
    """A value is `scale` times a stored number plus `offset`.

    `dtype` is the stored type, if that is known. `unsigned` says that a signed type stands for
    an unsigned one.
    """

    dtype: np.dtype | None = None
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False

    @classmethod
    def of(cls, values: np.ndarray, attrs: Attributes, encoding: Attributes) -> "Packing":
        """From the attributes of values still packed, or the encoding of ones xarray unpacked."""
        known = dict([*encoding.items(), *attrs.items()])
        scale, offset = declared(known.get("scale_factor")), declared(known.get("add_offset"))
        dtype = None
        if "scale_factor" in attrs or "add_offset" in attrs or "_Unsigned" in attrs:
            dtype = values.dtype
        elif isinstance(stored := encoding.get("dtype"), np.dtype | str):
            dtype = np.dtype(stored)
        return cls(
            dtype if dtype is not None and dtype.kind in "fiu" else None,
            float(scale[0]) if scale.size else 1.0,
            float(offset[0]) if offset.size else 0.0,
            str(known.get("_Unsigned")).lower() == "true",
        )

    @property
    def packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def slack(self) -> float:
        """How far rounding may have put an unpacked value from where it belongs."""
        return 0.49 * abs(self.scale) if self.packed and self._integers else 0.0

    @property
    def _integers(self) -> tuple[int, int] | None:
        """The least and greatest stored numbers, if they are integers."""
        if self.dtype is None or self.dtype.kind == "f":
            return None
        info = np.iinfo(f"u{self.dtype.itemsize}" if self.unsigned else self.dtype)
        return int(info.min), int(info.max)

    def unpack(self, stored: np.ndarray) -> Floats:
        numbers = stored.astype(np.float64)
        if self.unsigned and self._integers:
            numbers = np.where(numbers < 0, numbers + self._integers[1] + 1, numbers)
        return numbers * self.scale + self.offset

    def pack(self, value: float) -> float:
        stored = (value - self.offset) / self.scale
        return float(np.rint(stored)) if self._integers else stored

    def default_fill(self) -> np.ndarray:
        """What a NetCDF file holds where nothing was written. Bytes have no such number."""
        if self.dtype is None or self.dtype.itemsize == 1:
            return np.empty(0)
        fill = default_fillvals.get(self.dtype.str[1:])
        return np.array([] if fill is None else [fill], dtype=self.dtype)

    def valid_range(self, attrs: Attributes) -> tuple[float, float]:
        """The declared limits as values, infinite where there is none."""
        limits = [-np.inf, np.inf]
        written = {0: attrs.get("valid_min"), 1: attrs.get("valid_max")}
        if declared(attrs.get("valid_range")).size == 2:
            written = {0: attrs["valid_range"], 1: attrs["valid_range"]}
        written = {end: limit for end, limit in written.items() if declared(limit).size}
        stored = any(map(self._is_stored, written.values()))
        for end, limit in written.items():
            number = declared(limit)[[-end]]
            value = self.unpack(number) if stored else number
            limits[1 - end if stored and self.scale < 0 else end] = float(value[0])
        return limits[0], limits[1]

    def _is_stored(self, limit: object) -> bool:
        """Whether a limit is in stored numbers, as CF asks. Many files give values instead.

        Their type tells: floats beside stored integers are values, unless no value could reach
        them. A list or a Python number was set by hand, and is read in the same way.
        """
        numbers = declared(limit)
        from_file = isinstance(limit, np.ndarray | np.generic)
        if self._integers is None:
            return from_file
        if from_file and numbers.dtype.kind in "iu":
            return True
        least, greatest = self._integers
        low, high = np.sort(np.array([least, greatest]) * self.scale + self.offset)
        margin = 0.5 * (high - low)
        storable = (numbers == np.rint(numbers)) & (least <= numbers) & (numbers <= greatest)
        return bool(storable.all() and ((numbers < low - margin) | (numbers > high + margin)).any())
