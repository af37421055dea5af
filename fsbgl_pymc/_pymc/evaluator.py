"""A PyTensor graph run as it stands, one NumPy call for each node.

A fit builds some thirty small graphs. Compiling one takes seconds, and even PyTensor's interpreter
copies and rewrites it for longer than a small fit then spends in running it. Here a graph is read
once: constant parts are worked out, and nodes that repeat each other are run as one.
It makes a small fit 2.0 times faster (`benchmarks/by_hand.py`).
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType

Step = Callable[..., Sequence[object]]
"""From the values of a node's inputs to those of its outputs."""

_PENDING = object()
_PLAIN = ("pytensor.tensor.", "pytensor.scalar.", "pytensor.raise_op", "pytensor.compile.ops")
_OWN = __name__.rpartition(".")[0]


class NotPlain(Exception):
    """The graph draws at random, branches, loops, or has Ops that must first be rewritten."""


class Evaluator:
    """Called with values for `inputs`, it returns new arrays: one, or a list if `outputs` is one.

    A failed check of a distribution's parameters gives -inf, as in PyMC's own functions.
    Raises NotPlain for a graph that needs more of PyTensor than its Ops.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Variable | Sequence[Variable]) -> None:
        self._inputs, self._outputs = list(inputs), outputs
        self._slots = {variable: slot for slot, variable in enumerate(self._inputs)}
        self._values: list[object] = [_PENDING] * len(self._inputs)
        self._steps: list[tuple[Step, list[int], slice]] = []
        self._known: dict[Hashable, int] = {}
        wanted = [outputs] if isinstance(outputs, Variable) else list(outputs)
        with np.errstate(all="ignore"):
            for variable in self._in_order(wanted):
                self._add(variable)
        self._results = [self._slots[variable] for variable in wanted]
        read = {slot for _, slots, _ in self._steps for slot in slots}.union(self._results)
        self._values = [x if slot in read else None for slot, x in enumerate(self._values)]
        del self._slots, self._known

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Evaluator, (self._inputs, self._outputs)

    def __call__(self, *arguments: object) -> np.ndarray | list[np.ndarray]:
        checked = (x.type.filter(value) for x, value in zip(self._inputs, arguments, strict=True))
        results = [np.array(result) for result in self._run(*checked)]
        return results[0] if isinstance(self._outputs, Variable) else results

    def _run(self, *arguments: object) -> list[object]:
        values = [*arguments, *self._values[len(arguments) :]]
        with np.errstate(all="ignore"):
            for step, slots, results in self._steps:
                values[results] = step(*[values[slot] for slot in slots])
        return [values[slot] for slot in self._results]

    def _in_order(self, wanted: list[Variable]) -> Iterator[Variable]:
        """The variables that have no slot yet, each after all that it needs."""
        stack = wanted[::-1]
        while stack:
            variable = stack[-1]
            if variable in self._slots:
                stack.pop()
            elif absent := [x for x in self._needs(variable) if x not in self._slots]:
                stack += absent
            else:
                yield stack.pop()

    def _needs(self, variable: Variable) -> list[Variable]:
        if (node := variable.owner) is None:
            return []
        if not _is_plain(node):
            raise NotPlain(str(node.op))
        return node.inputs

    def _add(self, variable: Variable) -> None:
        node, first = variable.owner, len(self._values)
        slots = [] if node is None else [self._slots[x] for x in node.inputs]
        outputs = [variable] if node is None else node.outputs
        start = self._known.setdefault(_identity(variable, slots), first)
        for slot, output in enumerate(outputs, start):
            self._slots.setdefault(output, slot)
        if start != first:
            return
        if isinstance(variable, Constant):
            self._values.append(variable.data)
            return
        step, given = self._step(variable), [self._values[slot] for slot in slots]
        if given and all(x is not _PENDING for x in given):
            self._values += step(*given)
        else:
            self._values += [_PENDING] * len(outputs)
            self._steps.append((step, slots, slice(first, len(self._values))))

    def _step(self, variable: Variable) -> Step:
        if isinstance(variable, SharedVariable):
            return lambda: [variable.get_value(borrow=True)]
        if (node := variable.owner) is None:
            raise MissingInputError(f"{variable} is needed, and is not among the inputs.")
        op = node.op
        if isinstance(op, OpFromGraph):
            return Evaluator(op.inner_inputs, op.inner_outputs)._run
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            return lambda logp, *valid: [logp if all(valid) else np.full_like(logp, -np.inf)]
        if isinstance(op, DimShuffle) and not op.input_ndim:
            return lambda x: [np.asarray(x).reshape((1,) * len(op.new_order))]
        if isinstance(op, Elemwise) and (function := _numpy_function(node)):
            return lambda *inputs: [function(*inputs)]
        return _own_step(node)


def _is_plain(node: Apply) -> bool:
    op = getattr(node.op, "core_op", node.op)
    if any(isinstance(x.type, RandomType) for x in node.inputs):
        return False
    if isinstance(op, HasInnerGraph):
        return isinstance(node.op, OpFromGraph)
    return isinstance(op, CheckParameterValue) or type(op).__module__.startswith((*_PLAIN, _OWN))


def _identity(variable: Variable, slots: list[int]) -> Hashable:
    """What is equal for two variables only if their values are."""
    if variable.owner is not None:
        return variable.owner.op, *slots
    if isinstance(variable, Constant) and isinstance(variable.type, TensorType):
        data = variable.data
        return (variable.type, data.tobytes()) if data.size == 1 else variable
    return variable


def _numpy_function(node: Apply) -> Callable[..., object] | None:
    """NumPy's function for an elementwise node, if its rules for types and shapes will agree."""
    kinds, result = [x.type for x in node.inputs], node.outputs[0].type
    if result.dtype not in ("float64", "bool") or all(x.dtype != "float64" for x in kinds):
        return None
    for sizes in zip(*(kind.shape for kind in kinds), strict=True):
        if None in sizes and len(sizes) - sizes.count(1) > 1:
            return None  # NumPy would stretch a length of 1 where PyTensor reports the mistake
    name, count, _ = getattr(node.op.scalar_op, "nfunc_spec", None) or ("", 0, 0)
    if not hasattr(np, name) or node.op.inplace_pattern:
        return None
    function = getattr(np, name)
    if len(kinds) == count:
        return function
    if name in ("add", "multiply") and kinds[0].dtype == "float64":
        return lambda *inputs: functools.reduce(function, inputs)
    return None


def _own_step(node: Apply) -> Step:
    """The Op's own Python code, on a copy of the node, since preparing one leaves marks on it."""
    node = Apply(node.op, node.inputs, [x.type() for x in node.outputs])
    cells: dict[Variable, list[object]] = {x: [None] for x in (*node.inputs, *node.outputs)}
    thunk = node.op.make_thunk(node, cells, {x: [True] for x in cells}, [], impl="py")
    overwritten = {i for indices in node.op.destroy_map.values() for i in indices}
    slots: list[tuple[list[object], Callable[..., object] | None]] = []
    for i, x in enumerate(node.inputs):
        convert = np.array if i in overwritten else np.asarray
        slots.append((cells[x], convert if isinstance(x.type, TensorType) else None))
    outputs = [cells[x] for x in node.outputs]

    def step(*inputs: object) -> list[object]:
        for (cell, as_array), value in zip(slots, inputs, strict=True):
            cell[0] = as_array(value) if as_array else value
        thunk()
        results = [cell[0] for cell in outputs]
        for cell in cells.values():  # or the Op would write its next result over this one
            cell[0] = None
        return results

    return step
