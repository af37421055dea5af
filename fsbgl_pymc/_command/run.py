"""Run one subcommand, and turn whatever happens into a message and an exit code."""

import json
import logging
import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout

from .._types import FitWarning
from .interruption import Interruption
from .messages import as_flags, tell
from .parser import build_parser

MISTAKE, USAGE, INTERRUPTED = 1, 2, 130
_USERS_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run `fsbgl` on these arguments, or the command line's, and return its exit code."""
    parser, words = build_parser(), sys.argv[1:] if argv is None else argv
    if not words:
        parser.print_help(sys.stderr)
        return USAGE
    try:
        args = parser.parse_args(words)
    except SystemExit as stop:
        return int(stop.code or 0)
    with Interruption() as interruption:
        try:
            _print(_run(args, interruption))
        except (KeyboardInterrupt, Exception) as error:
            # Compiled code may report an interrupt as an error of another kind.
            if interruption.happened or isinstance(error, KeyboardInterrupt):
                _report("interrupted.", error)
                return INTERRUPTED
            if args.traceback or not isinstance(error, _USERS_ERRORS):
                raise
            _report(f"error: {as_flags(str(error) or type(error).__name__, args)}", error)
            return MISTAKE
    return 0


def _run(args: Namespace, interruption: Interruption) -> str:
    """Do the work, with standard output kept for the result alone."""
    with _only_our_warnings(args), redirect_stdout(sys.stderr):
        from . import actions

        text, facts = actions.perform(args, interruption)
    return json.dumps(_finite(facts), indent=2) if args.json else text


def _finite(value: object) -> object:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _report(message: str, error: BaseException) -> None:
    for line in (message, *getattr(error, "__notes__", ())):
        tell(line)


@contextmanager
def _only_our_warnings(args: Namespace) -> Iterator[None]:
    """Show each FitWarning once, and hide what other libraries say to programmers."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if (issubclass(category, FitWarning) or args.traceback) and str(message) not in shown:
            shown.add(str(message))
            tell(f"warning: {as_flags(str(message), args)}")

    level = logging.root.manager.disable
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show
        logging.disable(level if args.traceback else logging.WARNING)
        try:
            yield
        finally:
            logging.disable(level)
