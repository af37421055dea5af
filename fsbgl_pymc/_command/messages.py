"""The library's messages, reworded for someone at a command line."""

import re
import shlex
import sys
from argparse import Namespace

_ADVICE = {
    r" for a file or dataset\[.*?\]| in open_fields or as_fields": "",
    r", or attach them with as_fields\(.*?\)|, or join them with xarray\.concat": "",
    r", or pass a long table: \S+\)| `fit\.residuals\(\)` has every value's residual\.": "",
    r" For presence and absence, use FullScale.*?\.(?!\w)|, or load it and use as_fields": "",
    r", as with (pandas\.to_datetime|new\.interp\(.*?\))": "",
    r", (with xarray's \w+|or give Seasonal a number as its period)": "",
    r"fit\.adjust(\(predictors, reference=historical\))?": "--reference",
    r"dayfirst or date_format": "dayfirst= or date_format=",
    r"cov=fs\.TaperedMatern\((.*?)\)": r"--fix \1",
    r"fs\.Family\('binomial', trials='tested'\)": "--trials 20 or --trials COLUMN",
    r"fs\.Family\('\w+', (exposure|trials)=\.\.\.\)": r"--\1",
    r"in place of a family": "in place of --family",
    r"Use mean=fs\.Regression\(\.\.\.\) on that map": "Use --covariate for that map",
    r"as the family's exposure": "as --exposure",
    r"use mean=fs\.Regression\(\.\.\.\)\. Otherwise write .*": "use --covariate.",
    r" If the parameters matter, sample the field itself, with FullScale\.prior\.": "",
    r"(exposure of 1\.) Add it with assign_coords": r"\1 Add it to a file for --points or --grid",
    r"(which of its values is theirs\.) Give both the same labels there": (
        r"\1 Give --points or --grid a file with a single value of it for each place"
    ),
    r"(The first is \S+ at station)=": r"\1 ",
    r"(, or) set them to NaN": r"\1 mark them as missing",
    r"mean=fs\.Seasonal\(\)": "--mean seasonal",
    r"mean=fs\.Regression\('(.*?)'\)": r"--covariate \1",
    r"mean=(fs\.)?Regression\(.*?\)": "--terrain",
    r"a Regression on": "use --covariate for",
    r"`basis=WendlandBasis\(\)`|WendlandBasis\(\)": "--basis wendland",
    r"`\.sel\((.*?)=\.\.\.\)`": r"--select \1=POSITION",
    r"Add it with assign_coords, or pass a raster.*": "Add that column, or --terrain NAME=FILE.",
    r"Add it with assign_coords": "Add it to the file",
    r"Use drop_duplicates\(.*?\)": "Remove one from the file",
    r"use \.clip\(m..=(.*?)\)": r"replace them with \1 in the file",
    r"Join them with xarray\.combine_by_coords": "Merge them into one file first",
    r"Read the file with open_fields, or attach": "Give the file its grid mapping, or",
    r"read the file with open_fields": "add the bounds to the file",
    r"(no labels along .* so they cannot be paired\..*)": (
        r"\1 To keep files apart as predictors, give each as NAME=FILE."
    ),
}
"""Remedies that need Python, and those that take their place. They are applied in this order."""
_TRANSFORM = re.compile(r"(?:transform=)?fs\.Transform\((.*?)\)")
_QUOTING = re.compile("[' ]")
_OPTION = re.compile(
    r"""(?<![\w/\\'"-])(?P<quote>`?)(?P<name>[a-z_]+)"""
    r"""(?:(?P<equals>=)(?P<value>'[^']*'|"[^"]*"|True|False|None"""
    r"""|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)?)?"""
    r"""(?P=quote)(?![\w/\\])"""
)
_ALWAYS = {"basis", "max_support", "method", "penalty", "time", "transform"}
"""Options of `fsbgl fit` that a saved fit's warnings name."""


def tell(message: str) -> None:
    print(f"fsbgl: {message}", file=sys.stderr)


def as_flags(message: str, args: Namespace) -> str:
    """Write options such as dayfirst=True as the flags that the subcommand has for them."""
    known = _ALWAYS | set(vars(args)) - {"fit", "command", "data", "truth"}

    def flag(found: re.Match[str]) -> str:
        name, value = found["name"], found["value"]
        marked = found["quote"] or found["equals"] or "_" in name
        if name not in known or not marked:
            return found[0]
        name = name.replace("_", "-")
        if value in (None, "True", "False"):
            return f"--no-{name}" if value == "False" else f"--{name}"
        value = "none" if value == "None" else value.strip("'\"")
        return f"--{name}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"

    message = _TRANSFORM.sub(lambda x: f"transform={_QUOTING.sub('', x[1])!r}", message)
    for python, shell in _ADVICE.items():
        message = re.sub(python, shell, message)
    return _OPTION.sub(flag, message)
