"""The library's messages, reworded for someone at a command line."""

import re
import shlex
import sys
from argparse import Namespace

_PYTHON_ONLY = re.compile(
    r" for a file or dataset\[.*?\]| in open_fields or as_fields"
    r"|, or attach them with as_fields\(.*?\)"
)
_OPTION = re.compile(
    r"""(?<![\w/\\'"-])(?P<quote>`?)(?P<name>[a-z_]+)"""
    r"""(?:(?P<equals>=)(?P<value>'[^']*'|"[^"]*"|True|False|None"""
    r"""|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)?)?"""
    r"""(?P=quote)(?![\w/\\])"""
)
_ALWAYS = {"basis", "max_support", "method", "penalty", "time"}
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

    message = _PYTHON_ONLY.sub("", message)
    message = message.replace("dayfirst or date_format", "dayfirst= or date_format=")
    return _OPTION.sub(flag, message)
