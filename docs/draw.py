"""Run the examples of the manual's pages, and keep the pictures that those pages show."""

import argparse
import contextlib
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).parent


def run_examples(page: Path) -> dict[str, object]:
    """Run a page's Python blocks as one program, in the working directory. Return its names."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    namespace: dict[str, object] = {"__name__": "__main__"}
    exec(compile("\n".join(blocks), str(page), "exec"), namespace)
    return namespace


def shown_by(page: Path) -> list[str]:
    return re.findall(r"\]\(pictures/([^)]+)\)", page.read_text(encoding="utf-8"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all that have pictures")
    for page in parser.parse_args().pages or filter(shown_by, sorted(DOCS.glob("*.md"))):
        print(page.name, flush=True)
        page = page.resolve()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_examples(page)
            for name in shown_by(page):
                shutil.copy(name, DOCS / "pictures")


if __name__ == "__main__":
    main()
