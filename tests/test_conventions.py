"""The source has real types, and all that is public is documented."""

import doctest
import inspect
import re
from pathlib import Path

import fsbgl_pymc as fs


def test_any_is_rare():
    source = "".join(p.read_text(encoding="utf-8") for p in Path(fs.__file__).parent.rglob("*.py"))
    assert 1000 * len(re.findall(r"\bAny\b", source)) <= 8 * source.count("\n")
    assert not re.findall(r"^\w+(?:: TypeAlias)? = (?:typing\.)?Any$|\bAny as \w+", source, re.M)


def public():
    """Each function, class and method by name. An override goes by the method that it replaces."""
    found = {name: getattr(fs, name) for name in fs.__all__ if name != "__version__"}
    found |= {f"plots.{name}": getattr(fs.plots, name) for name in fs.plots.__all__}
    for kind in [x for x in found.values() if inspect.isclass(x)]:
        for name, method in inspect.getmembers(kind):
            if not name.startswith("_") and inspect.isfunction(getattr(method, "__func__", method)):
                first = next(base for base in kind.__mro__[::-1] if name in vars(base))
                found[f"{first.__name__}.{name}"] = getattr(first, name)
    return found


def documented_arguments(thing):
    """The names that head an entry under Parameters, as in numpydoc."""
    text = inspect.getdoc(thing) or ""
    section = re.search(r"^Parameters\n-+\n((?s:.*?))(?=^\S.*\n---|\Z)", text, re.M)
    heads = re.findall(r"^(\S[^:\n]*).*\n +\S", section[1], re.M) if section else []
    return {name.strip(" *\\") for head in heads for name in head.split(",")}


def test_every_argument_is_documented():
    things = public()
    assert {"fit", "plots.field", "Fit.save", "Covariance.correlation"} <= set(things)
    del things["FitWarning"]  # its arguments are those of any warning
    lacking = {
        name: sorted(left)
        for name, thing in things.items()
        if (left := {*inspect.signature(thing).parameters} - {"self", *documented_arguments(thing)})
    }
    assert not lacking, lacking


def test_everything_has_an_example_that_runs():
    def runs(thing):
        examples = doctest.DocTestParser().get_examples(thing.__doc__ or "")
        return examples and not any(example.options.get(doctest.SKIP) for example in examples)

    assert not [name for name, thing in public().items() if not runs(thing)]
