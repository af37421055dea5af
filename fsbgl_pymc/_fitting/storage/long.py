"""All the fields of a long record and its predictors, unless they are chunked and large."""

import warnings

import xarray as xr

from ..._data import read_fields as read_array
from ..._data.long import LongRecord
from .archive import Group, Node
from .fields import read_fields, write_fields

MOST_CHUNKED_VALUES = 50_000_000


def write_long_record(group: Group, whole: LongRecord | None) -> Node:
    if whole is None:
        return {}
    arrays = [] if whole.fields is None else [whole.fields, *whole.predictors]
    if sum(x.size for x in arrays if x.chunks is not None) > MOST_CHUNKED_VALUES:
        arrays = []
    with warnings.catch_warnings(action="ignore"):  # the fit has said what it found in them
        nodes = [write_fields(group / f"array_{k}", read_array(x)) for k, x in enumerate(arrays)]
    return {"whole": {"count": whole.count, "estimates": list(whole.estimates), "arrays": nodes}}


def read_long_record(group: Group, node: Node | None) -> LongRecord | None:
    if node is None:
        return None
    arrays: list[xr.DataArray] = [read_fields(group, x).to_xarray() for x in node["arrays"]]
    fields = arrays.pop(0) if arrays else None
    return LongRecord(node["count"], fields, tuple(arrays), tuple(node["estimates"]))
