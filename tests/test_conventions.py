"""The source has real types."""

import re
from pathlib import Path

import fsbgl_pymc as fs


def test_any_is_rare():
    source = "".join(p.read_text(encoding="utf-8") for p in Path(fs.__file__).parent.rglob("*.py"))
    assert 1000 * len(re.findall(r"\bAny\b", source)) <= 8 * source.count("\n")
    assert not re.findall(r"^\w+(?:: TypeAlias)? = (?:typing\.)?Any$|\bAny as \w+", source, re.M)
