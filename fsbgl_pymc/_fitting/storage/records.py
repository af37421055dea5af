"""The whole of a fit, to and from its manifest."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._bases import Basis, restore_basis
from ..._bases.basis import BasisFunction
from ..._data import Fields
from ..._data.places import TerrainSource
from ..._data.stacking import stack_fields
from ..._files import PathLike
from ..._maps.maps import Map
from ..._pymc import Covariance
from ..._pymc.covariances import combine
from ..._pymc.cross import CrossCovariance
from ..._types import Floats
from ..margins import stacked_basis, stacked_errors, stacked_scale
from ..mean_roughness import Smoothing
from ..record import FitResult, Margins, PredictorFit
from ..scale import Scale
from . import maps
from .archive import Group, Node, read_archive, write_archive
from .covariances import optional_float, read_covariance, write_covariance
from .family import read_family, write_family
from .fields import read_fields, write_fields
from .labels import decode, encode, read_variables, write_variables
from .long import read_long_record, write_long_record
from .migration import migrated
from .predictors import read_regression, write_regression
from .series import (
    read_clock,
    read_dynamics,
    read_spells,
    write_clock,
    write_dynamics,
    write_spells,
)
from .small_scale import read_local, read_small_scale, write_local, write_small_scale
from .terrain import read_terrain, write_terrain
from .transform import read_transformed, write_transformed


def write(record: FitResult, path: PathLike) -> None:
    """Save a record. Whatever happens, `path` is then either the new file or the old one."""
    root = Group()
    manifest = _write_record(root, record, inner=False)
    write_archive(path, manifest, root, list(record.fields.variables))


def read(
    path: PathLike,
    basis: BasisFunction | None = None,
    cov: Covariance | None = None,
    functions: Iterable[Callable[[Floats], ArrayLike]] = (),
) -> FitResult:
    """Load a record, given again whatever code of the user's it was fitted with."""
    offered = maps.Functions(functions)
    manifest, root, format = read_archive(path)
    terrain = read_terrain(root, manifest.get("terrain", []))
    record = _read_record(root, manifest, basis, cov, offered, terrain)
    offered.require_all_used()
    return record if format > 2 else migrated(record, manifest)


def _write_record(group: Group, record: FitResult, inner: bool = True) -> Node:
    """An `inner` fit, such as that of a mean, has the terrain of the fit that owns it."""
    graph, model = group / "graph", record.mean_model
    penalty, cycle, places = record.penalty, record.cycle_model, record.fields.places
    square = ("row", "column")
    return {
        **(_write_own if record.margins is None else _write_margins)(group, record),
        **({} if inner or record.margins else write_terrain(group / "terrain", places)),
        "nugget": optional_float(record.nugget),
        "precision": graph.put("precision", record.precision, *square),
        "penalty": (
            graph.put("penalty", np.asarray(penalty), *square)
            if penalty is not None and np.ndim(penalty)
            else optional_float(penalty)
        ),
        "path": write_variables(
            graph / "path", {name: xr.Variable("step", x) for name, x in record.path.items()}
        ),
        "bootstrap": (graph / "bootstrap").put("precision", record.resampled, "draw", *square),
        "folds": (graph / "folds").put("precision", record.folds, "fold", *square),
        "mean": maps.write_mean(group / "mean", record.mean, places),
        "inference": {name: _write_dataset(group / name, x) for name, x in record.groups.items()},
        **write_small_scale(group / "small_scale", record.small_scale),
        "volatility": record.volatility,
        "rehearsed": record.rehearsed,
        "smoothing": record.smoothing and asdict(record.smoothing),
        "local": write_local(group / "local", record.local),
        "choices": record.choices,
        "figures": {name: encode(float(value)) for name, value in record.figures.items()},
        "notes": list(record.notes),
        "mean_model": None if model is None else _write_record(group / "mean_model", model),
        **_write_predictors(group / "predictors", record.predictors),
        **write_transformed(group / "transform", record.transformed),
        **write_family(group / "family", record.family),
        **write_long_record(group / "whole", record.whole),
        **write_clock(record.clock),
        **write_dynamics(group / "dynamics", record.dynamics),
        **write_spells(record.spells),
        **({} if cycle is None else {"cycle_model": _write_record(group / "cycle_model", cycle)}),
    }


def _write_own(group: Group, record: FitResult) -> Node:
    """The parts that a joint fit takes from its margins."""
    places, scale, errors = record.fields.places, record.scale, record.errors
    posterior = record.groups["posterior"]
    return {
        "fields": write_fields(group / "fields", record.fields),
        "basis": None if record.basis is None else _write_basis(group / "basis", record.basis),
        "covariance": write_covariance(group / "cov", record.cov, posterior, places.geometry),
        "scale": None if scale is None else maps.write_scale(group / "scale", scale, places),
        "errors": None if errors is None else maps.write_map(group / "errors", errors, places),
    }


def _write_margins(group: Group, record: FitResult) -> Node:
    assert record.margins is not None and record.cov is not None
    each = enumerate(record.margins.records.values(), 1)
    return {
        "variables": [_write_record(group / f"variable_{k}", x, inner=False) for k, x in each],
        "departures": (group / "fields").put("values", record.fields.values, "replicate", "site"),
        "max_supports": [term.max_support for term in record.cov.terms],
        "links": (group / "graph").put_any("links", record.margins.links, "level", "one", "other"),
    }


class _Own(NamedTuple):
    fields: Fields
    basis: Basis | None
    cov: Covariance | None
    scale: Scale | None
    errors: Map | None
    margins: Margins | None = None


def _read_own(
    group: Group,
    node: Node,
    basis: BasisFunction | None,
    cov: Covariance | None,
    functions: maps.Functions,
    terrain: tuple[TerrainSource, ...],
) -> _Own:
    fields = read_fields(group, node["fields"])
    fields = replace(fields, places=replace(fields.places, terrain=terrain))
    reader = maps.MapReader(group, fields.places, functions)
    return _Own(
        fields,
        _read_basis(group, node["basis"], basis),
        read_covariance(group, node["covariance"], cov, fields.places.geometry),
        None if node["scale"] is None else reader.scale(node["scale"]),
        None if node["errors"] is None else reader.map(node["errors"], "the errors"),
    )


def _read_margins(
    group: Group,
    node: Node,
    basis: BasisFunction | None,
    cov: Covariance | None,
    functions: maps.Functions,
) -> _Own:
    each = [
        _read_record(group, x, basis, cov, functions, read_terrain(group, x.get("terrain", [])))
        for x in node["variables"]
    ]
    records = {str(record.fields.name): record for record in each}
    fields = stack_fields({name: record.fields for name, record in records.items()})

    def bounded(cov: Covariance) -> Covariance:
        terms = zip(cov.terms, node["max_supports"], strict=True)
        return combine([replace(x, max_support=bound) if bound else x for x, bound in terms])

    covs = {name: record.cov and bounded(record.cov) for name, record in records.items()}
    return _Own(
        replace(fields, values=group.get(node["departures"])),
        stacked_basis(each),
        CrossCovariance.of(covs, {name: record.nugget for name, record in records.items()}),
        stacked_scale(each),
        stacked_errors(each),
        Margins(records, group.get_any(node["links"])),
    )


def _read_record(
    group: Group,
    node: Node,
    basis: BasisFunction | None,
    cov: Covariance | None,
    functions: maps.Functions,
    terrain: tuple[TerrainSource, ...],
) -> FitResult:
    if "variables" in node:
        own = _read_margins(group, node, basis, cov, functions)
    else:
        own = _read_own(group, node, basis, cov, functions, terrain)
    fields, penalty, model = own.fields, node["penalty"], node["mean_model"]
    return FitResult(
        **own._asdict(),
        nugget=node["nugget"],
        precision=group.get(node["precision"]),
        penalty=group.get(penalty) if isinstance(penalty, dict) else penalty,
        path={str(name): x.values for name, x in read_variables(group, node["path"]).items()},
        resampled=group.get(node["bootstrap"]),
        folds=group.get(node["folds"]) if "folds" in node else np.empty((0, 0, 0)),
        mean=maps.MapReader(group, fields.places, functions).mean(node["mean"]),
        groups={name: _read_dataset(group, x) for name, x in node["inference"].items()},
        small_scale=read_small_scale(group, node, fields.places),
        volatility=node.get("volatility", 0.0),
        rehearsed=node.get("rehearsed", False),
        smoothing=Smoothing(**node["smoothing"]) if node.get("smoothing") else None,
        local=read_local(group, node.get("local"), fields.places),
        choices=node["choices"],
        figures={name: decode(value) for name, value in node["figures"].items()},
        notes=tuple(node["notes"]),
        mean_model=_read_inner(group, model, fields, functions),
        predictors=_read_predictors(group, node.get("predictors"), fields, functions),
        transformed=read_transformed(group, node.get("transform"), fields),
        family=read_family(group, node.get("family")),
        whole=read_long_record(group, node.get("whole")),
        clock=read_clock(node.get("time")),
        dynamics=read_dynamics(group, node.get("dynamics")),
        spells=read_spells(node.get("spells")),
        cycle_model=_read_inner(group, node.get("cycle_model"), fields, functions),
    )


def _read_inner(
    group: Group, node: Node | None, owner: Fields, functions: maps.Functions
) -> FitResult | None:
    if node is None:
        return None
    return _read_record(group, node, None, None, functions, owner.places.terrain)


def _write_predictors(group: Group, fit: PredictorFit | None) -> Node:
    if fit is None:
        return {}
    node = {
        "regression": write_regression(group, fit.regression),
        "values": group.put("values", fit.fields.values, "replicate", "place"),
        "held_out": group.put("held_out", fit.held_out, "replicate", "place"),
        "detail": group.put_any("detail", fit.detail, "replicate", "fine_cell"),
        "model": None if fit.model is None else _write_record(group / "model", fit.model),
    }
    return {"predictors": node}


def _read_predictors(
    group: Group, node: Node | None, residuals: Fields, functions: maps.Functions
) -> PredictorFit | None:
    if node is None:
        return None
    return PredictorFit(
        regression=read_regression(group, node["regression"], residuals.places.geometry),
        fields=replace(residuals, values=group.get(node["values"])),
        held_out=group.get(node["held_out"]),
        detail=group.get_any(node.get("detail")),
        model=_read_inner(group, node["model"], residuals, functions),
    )


def _write_basis(group: Group, basis: Basis) -> Node:
    settings, arrays = basis.state()
    return {
        "settings": settings,
        "arrays": {name: group.put(name, x) for name, x in arrays.items()},
    }


def _read_basis(group: Group, node: Node | None, custom: BasisFunction | None) -> Basis | None:
    if node is None:
        if custom is not None:
            raise ValueError("This fit has no basis. Call `load` without `basis=`.")
        return None
    arrays = {name: group.get(reference) for name, reference in node["arrays"].items()}
    return restore_basis(node["settings"], arrays, custom)


def _write_dataset(group: Group, dataset: xr.Dataset) -> Node:
    return {
        "variables": write_variables(group, dataset.variables),
        "coords": encode(list(dataset.coords)),
        "attrs": encode(dataset.attrs),
    }


def _read_dataset(group: Group, node: Node) -> xr.Dataset:
    variables = read_variables(group, node["variables"])
    return xr.Dataset(variables, attrs=decode(node["attrs"])).set_coords(decode(node["coords"]))
