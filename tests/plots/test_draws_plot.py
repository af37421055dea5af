import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fsbgl_pymc as fs

plt.switch_backend("agg")


def test_each_index_lies_where_its_interval_puts_it():
    rows = {"inside": [3, 2, 1, 4], "low": [0, 2, 1, 4], "far": [5, 2, 2, 2], "exact": [2, 2, 2, 2]}
    table = pd.DataFrame(rows, ["observed", "median", "lower", "upper"]).T
    ax = fs.plots.check_draws(table)
    marks = np.vstack([x.get_offsets() for x in ax.collections])
    np.testing.assert_allclose(marks[np.argsort(marks[:, 1]), 0], [0.5, -2, 4, 0])
    assert [x.get_text() for x in ax.get_yticklabels()] == list(rows)
    plt.close()


def test_the_draws_themselves_are_refused():
    with pytest.raises(TypeError, match="Pass the table"):
        fs.plots.check_draws(fs.example_fields())
