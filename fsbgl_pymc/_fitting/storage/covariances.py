"""Covariances in a file: the built-in ones by name, and a user's own by their values."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..._geometry import Geometry
from ..._pymc import Covariance, GaspariCohn, Matern, TaperedMatern, Wendland
from ..._pymc.covariances import combine, evaluate
from ..._pymc.matern_family import TwoScaleMatern
from ..._pymc.posterior import posterior_draws, spaced
from .archive import Group, Node
from .maps import agree

_KINDS = {
    "tapered_matern": TaperedMatern,
    "wendland": Wendland,
    "gaspari_cohn": GaspariCohn,
    "matern": Matern,
    "two_scale_matern": TwoScaleMatern,
}
_NAMES: dict[type, str] = {kind: name for name, kind in _KINDS.items()}
_PROBE_DRAWS, _PROBE_DISTANCES = 3, 64


def write_covariance(
    group: Group, cov: Covariance | None, posterior: xr.Dataset, geometry: Geometry
) -> list[Node]:
    """One node for each term."""
    if cov is None:
        return []
    drawn = posterior_draws(posterior)
    rows = spaced(len(next(iter(drawn.values()), [None])), _PROBE_DRAWS)
    free = [name for name, value in cov.parameters.items() if value is None]
    examples = [cov.with_parameters({k: float(drawn[k][row]) for k in free}) for row in rows]
    nodes = []
    for k, term in enumerate(cov.terms):
        node: Node = {
            "kind": _NAMES.get(type(term), "custom"),
            "parameters": {name: optional_float(x) for name, x in term.parameters.items()},
            "max_support": optional_float(term.max_support),
        }
        if term._terrain:
            node["terrain"] = list(term._terrain)
        if node["kind"] == "custom":
            draws = [example.terms[k].parameters for example in examples]
            widest = max(draw.get("support") or geometry.radius or 1.0 for draw in draws)
            distances = widest * np.linspace(0, 1, _PROBE_DISTANCES) ** 2
            values, own = evaluate(term, draws, distances, geometry), group / f"term_{k + 1}"
            node |= {
                "name": type(term).__name__,
                "draws": draws,
                "distances": own.put("distances", distances, "distance"),
                "values": own.put("values", values, "draw", "distance"),
            }
        nodes.append(node)
    return nodes


def read_covariance(
    group: Group, nodes: list[Node], given: Covariance | None, geometry: Geometry
) -> Covariance | None:
    """`given` holds the user's own terms, in order; built-in terms among them are passed over."""
    if given is not None and not isinstance(given, Covariance):
        raise TypeError(f"`cov` must be an instance of your covariance's class, not {given!r}.")
    offered = [] if given is None else [term for term in given.terms if type(term) not in _NAMES]
    wanted = [node["name"] for node in nodes if node["kind"] == "custom"]
    if given is not None and not wanted:
        raise ValueError("This file holds its covariance. Call `load` without `cov=`.")
    if len(offered) != len(wanted):
        raise ValueError(
            f"This fit used your own covariance ({' + '.join(wanted)}), and saved files hold no "
            "code: pass `cov=` to `load`, with the same covariance."
        )
    terms = [
        _recognise(group, node, offered.pop(0), geometry)
        if node["kind"] == "custom"
        else _built_in(node)
        for node in nodes
    ]
    return combine(terms) if terms else None


def _built_in(node: Node) -> Covariance:
    settings = {} if node["max_support"] is None else {"max_support": node["max_support"]}
    if "anisotropy_east" in node["parameters"]:
        settings["anisotropic"] = True
    kind = _KINDS[node["kind"]](**settings)
    return kind._over(node.get("terrain", ())).with_parameters(node["parameters"])


def _recognise(group: Group, node: Node, term: Covariance, geometry: Geometry) -> Covariance:
    """The user's term with the stored parameters and bound, if it gives the stored values."""
    term = term._over(node.get("terrain", ()))
    if set(term.parameters) == set(node["parameters"]):
        unbounded = replace(term, max_support=None) if term._compact else term
        term = unbounded.with_parameters(node["parameters"])
        values = evaluate(term, node["draws"], group.get(node["distances"]), geometry)
        if agree(values, group.get(node["values"])):
            return replace(term, max_support=node["max_support"]) if term._compact else term
    raise ValueError(
        f"{type(term).__name__} does not give the values of the covariance that was fitted "
        f"({node['name']}, with {', '.join(node['parameters'])}): pass `cov=` to `load`, with the "
        "same covariance."
    )


def optional_float(value: float | np.ndarray | None) -> float | None:
    return None if value is None else float(value)
