"""Execute the notebooks, each in a new kernel and an empty directory. An error fails the run."""

import argparse
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

CELL_TIMEOUT = 1200  # seconds
# Small pictures keep the committed notebooks small.
KERNEL_OPTIONS = [
    "--matplotlib=inline",
    "--InlineBackend.print_figure_kwargs={'dpi': 64, 'bbox_inches': 'tight'}",
]


def execute(path):
    """The notebook with new outputs. What it wrote to stderr is printed, and not kept."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as directory:
        client = NotebookClient(
            notebook,
            timeout=CELL_TIMEOUT,
            extra_arguments=list(KERNEL_OPTIONS),
            record_timing=False,
            coalesce_streams=True,
        )
        client.execute(cwd=directory)
    for cell in notebook.cells:
        for output in [x for x in cell.get("outputs", []) if x.get("name") == "stderr"]:
            print(output.text, end="", file=sys.stderr)
            cell.outputs.remove(output)
    return notebook


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default, all beside this script")
    parser.add_argument("--write", action="store_true", help="save the outputs in the notebooks")
    arguments = parser.parse_args()

    failed = []
    for path in arguments.paths or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(path.name, flush=True)
        try:
            notebook = execute(path)
        except CellExecutionError as error:
            print(error, file=sys.stderr)
            failed.append(path.name)
            continue
        if arguments.write:
            nbformat.write(notebook, path)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
