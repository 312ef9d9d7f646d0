import numpy as np
import pytest

from compopt.matrix._structure import cut_rows


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize("edges", [[], [0], [50], [3, 3, 40, 99], [100]])
def test_rows_are_cut_where_a_search_would_cut_them(edges, dtype):
    rng = np.random.default_rng(0)
    rows = [np.sort(rng.choice(100, length, replace=False)) for length in range(101)]
    starts = np.cumsum([0, *map(len, rows)], dtype=np.intp)
    found = cut_rows(np.concatenate(rows).astype(dtype), starts, np.array(edges, dtype=np.intp))
    expected = [start + row.searchsorted([0, *edges]) for start, row in zip(starts[:-1], rows, strict=True)]
    np.testing.assert_array_equal(found, np.append(expected, starts[-1]))
