"""Compare two results."""

import numpy as np


def assert_same_tables(first, second):
    assert first.tables.keys() == second.tables.keys()
    for name, table in first.tables.items():
        for column, values in table.items():
            if values.dtype.kind == "f" and np.isfinite(values).any():
                tolerance = 1e-6 * np.abs(values[np.isfinite(values)]).max()
                np.testing.assert_allclose(
                    second[name][column], values, 0, tolerance, err_msg=column
                )
            else:
                np.testing.assert_array_equal(second[name][column], values)
