"""Which fields a file holds."""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

from ..._files import PathLike
from ..datasets import field_names
from .gridded import OPENERS
from .opening import common_format, existing_files


def variables_by_file(path: PathLike) -> dict[Path, list[Hashable] | None]:
    """For each file of a path or a pattern, what `open_fields` takes as `variable`.

    A table has None, as its columns have several readings. No value is loaded.
    """
    files = existing_files(path)
    if (kind := common_format(files)).is_table:
        return dict.fromkeys(files)
    found: dict[Path, list[Hashable] | None] = {}
    for file in files:
        names: list[Hashable] = []
        with OPENERS[kind](file) as groups:
            for group, dataset in groups.items():
                with suppress(ValueError):  # a group with no places
                    own = field_names(dataset)
                    names += own if group == "/" else [f"{group}/{name}" for name in own]
        found[file] = names
    return found
