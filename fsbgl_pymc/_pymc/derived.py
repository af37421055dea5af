"""Following a field into a model that was made from its own, as by `pm.do` or `pm.observe`.

Such a model is a copy. Its variables have the names of the originals, and nothing else ties them.
"""

import uuid

import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable


def mark(variable: TensorVariable) -> TensorVariable:
    """Give a variable a mark that its copies inherit."""
    variable.tag.fsbgl_mark = uuid.uuid4()
    return variable


def has_copy(model: pm.Model, marked: TensorVariable) -> bool:
    """Whether a model holds a marked variable or a copy of it, and not merely its name."""
    marks = (getattr(variable.tag, "fsbgl_mark", None) for variable in model.root.basic_RVs)
    return marked.tag.fsbgl_mark in marks


def carry_over(outputs: list[TensorVariable], old: pm.Model, new: pm.Model) -> list[TensorVariable]:
    """Expressions in one model's variables, written in those of the same names in another."""
    old, new = old.root, new.root
    if old is new:
        return outputs
    pairs = {x: new[name] for name, x in old.named_vars.items() if name in new.named_vars}
    needed = set(ancestors(outputs, blockers=pairs))
    if lost := [x.name for x in old.basic_RVs if x in needed and x not in pairs]:
        raise ValueError(
            f"These fields depend on {', '.join(lost)}, which the current model lacks. Use the "
            "model that holds the fields, or one that pm.do or pm.observe made from it."
        )
    swaps = {x: x.type.filter_variable(y.astype(x.dtype)) for x, y in pairs.items() if x in needed}
    return graph_replace(outputs, swaps, strict=False) if swaps else outputs
