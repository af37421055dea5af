"""What several test modules need."""

import os

import pytest

from fsbgl_pymc._small_scale.cholesky import cholmod

_ABSENT = bool(cholmod.unavailable()) and not os.environ.get("FSBGL_REQUIRE_CHOLMOD")
CHOLMOD = pytest.param("cholmod", marks=pytest.mark.skipif(_ABSENT, reason="no scikit-sparse"))
SCATTERED_ENGINES = ["banded", "dense", CHOLMOD]
ENGINES = ["zonal", *SCATTERED_ENGINES]
