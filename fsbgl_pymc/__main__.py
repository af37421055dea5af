"""`python -m fsbgl_pymc` is the `fsbgl` command."""

from ._command import main

if __name__ == "__main__":
    raise SystemExit(main())
