"""A user's names, attributes and coordinates, which NetCDF alone would not give back unchanged."""

import datetime
from collections.abc import Hashable, Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from .archive import Group, Node

_CALENDARS = {
    "360_day": cftime.Datetime360Day,
    "all_leap": cftime.DatetimeAllLeap,
    "julian": cftime.DatetimeJulian,
    "noleap": cftime.DatetimeNoLeap,
    "proleptic_gregorian": cftime.DatetimeProlepticGregorian,
    "standard": cftime.DatetimeGregorian,
}


def encode(value: Any) -> Any:
    """A value as JSON: itself if JSON has its type, else {type: content}, and failing that text."""
    match value:
        case np.ndarray():
            return {"array": _encode_array(value)}
        case np.generic():
            return {"scalar": _encode_array(np.asarray(value))}
        case None | bool() | int() | str():
            return value
        case float():
            return value if np.isfinite(value) else {"float": str(value)}
        case list():
            return [encode(item) for item in value]
        case tuple():
            return {"tuple": encode(list(value))}
        case Mapping():
            return {"mapping": [[encode(key), encode(item)] for key, item in value.items()]}
        case bytes():
            return {"bytes": value.hex()}
        case pd.Timestamp():
            return {"timestamp": value.isoformat()}
        case datetime.datetime() if value is not pd.NaT:
            return {"datetime": value.isoformat()}
        case datetime.date() if value is not pd.NaT:
            return {"date": value.isoformat()}
        case cftime.datetime():
            clock = [value.hour, value.minute, value.second, value.microsecond]
            parts = [value.year, value.month, value.day, *clock]
            return {"cftime": [value.calendar, bool(value.has_year_zero), parts]}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case pd.Interval():
            return {"interval": encode([value.left, value.right, value.closed])}
    return str(value)


def decode(node: Any) -> Any:
    if isinstance(node, list):
        return [decode(item) for item in node]
    if not isinstance(node, dict):
        return node
    match next(iter(node.items())):
        case "array", content:
            return _decode_array(content)
        case "scalar", content:
            return _decode_array(content)[()]
        case "float", text:
            return float(text)
        case "tuple", items:
            return tuple(decode(items))
        case "mapping", pairs:
            return dict(decode(pairs))
        case "bytes", text:
            return bytes.fromhex(text)
        case "timestamp", text:
            return pd.Timestamp(text)
        case "datetime", text:
            return datetime.datetime.fromisoformat(text)
        case "date", text:
            return datetime.date.fromisoformat(text)
        case "cftime", [calendar, year_zero, parts]:
            kind: Any = _CALENDARS.get(calendar, cftime.datetime)
            return kind(*parts, calendar=calendar, has_year_zero=year_zero)
        case "period", [ordinal, frequency]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case "interval", content:
            return pd.Interval(*decode(content))
    raise ValueError(f"The file holds a value of an unknown type, {node}. Upgrade fsbgl-pymc.")


def _encode_array(array: np.ndarray) -> Node:
    if array.dtype.kind not in "biufmMSU" or array.dtype == np.longdouble != np.float64:
        array = array.astype(float if array.dtype.kind == "f" else object)
    items = array.astype(np.int64) if array.dtype.kind in "mM" else array
    return {
        "dtype": array.dtype.str,
        "shape": list(array.shape),
        "items": encode(items.ravel().tolist()),
    }


def _decode_array(node: Node) -> np.ndarray:
    items = decode(node["items"])
    return np.fromiter(items, np.dtype(node["dtype"]), len(items)).reshape(node["shape"])


def write_variables(group: Group, variables: Mapping[Hashable, xr.Variable]) -> list[Node]:
    """Numbers go into the group, and any other labels into the manifest."""
    nodes = []
    for position, (name, variable) in enumerate(variables.items()):
        values = variable.to_numpy()
        node = {
            "name": encode(name),
            "dims": encode(variable.dims),
            "attrs": encode(variable.attrs),
            "encoding": encode(variable.encoding),
        }
        if values.dtype.kind in "iu" or values.dtype in (np.float32, np.float64):
            dims = variable.dims if all(map(_is_plain, variable.dims)) else ()
            stored = str(name) if _is_plain(name) else f"_{position}"
            node["numbers"] = group.put(stored, values, *map(str, dims))
        else:
            node["labels"] = encode(values)
        nodes.append(node)
    return nodes


def read_variables(group: Group, nodes: list[Node]) -> dict[Hashable, xr.Variable]:
    return {
        decode(node["name"]): xr.Variable(
            decode(node["dims"]),
            group.get(node["numbers"]) if "numbers" in node else decode(node["labels"]),
            decode(node["attrs"]),
            decode(node["encoding"]),
        )
        for node in nodes
    }


def _is_plain(name: Hashable) -> bool:
    """Whether NetCDF is sure to accept the name."""
    return (
        isinstance(name, str)
        and name.isascii()
        and name.isidentifier()
        and not name.startswith("_")
        and len(name) <= 100
    )
