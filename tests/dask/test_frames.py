"""Each row of a Dask DataFrame keeps its own y, weight and offset."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from compopt_dask import DaskProblem

pytestmark = pytest.mark.usefixtures("client")

N, FEATURES, TRUTH = 240, ["p", "q"], np.array([3.0, -2.0])


def make_table(seed=0):
    """The model fits exactly, and the weights hide the rows where it does not."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.standard_normal((N, 3)), columns=[*FEATURES, "base"])
    table = table.assign(key=rng.integers(0, 12, N), serial=rng.permutation(N), w=rng.integers(0, 4, N))
    exact = table[FEATURES] @ TRUTH
    return table.assign(y=exact, noisy=exact + table.base + 9 * (table.w == 0), note="text")


TABLE = make_table()


def make_frame(npartitions=4):
    return dd.from_pandas(TABLE, npartitions=npartitions)


def assert_paired(X, y, **options):
    problem = DaskProblem(X, y, "squared", **options)
    assert problem.objective(TRUTH) < 1e-20 < problem.objective(0 * TRUTH)
    return problem


def scramble(part):
    return part.sample(frac=1, random_state=np.random.default_rng())


def lookup():
    return dd.from_pandas(pd.DataFrame({"key": range(12), "extra": 1.0}), npartitions=4)


SHUFFLES = {
    "p2p": lambda frame: frame.shuffle("key", shuffle_method="p2p"),
    "disk": lambda frame: frame.shuffle("key", shuffle_method="disk"),
    "tasks": lambda frame: frame.shuffle("key", shuffle_method="tasks"),
    "sort": lambda frame: frame.sort_values("key"),
    "index": lambda frame: frame.set_index("key"),
    "merge": lambda frame: frame.merge(lookup(), on="key", broadcast=False),
    "broadcast": lambda frame: frame.merge(lookup().repartition(npartitions=2), on="key", broadcast=True),
}
CHANGES = SHUFFLES | {
    "none": lambda frame: frame,
    "sample": lambda frame: frame.sample(frac=0.5),
    "filter": lambda frame: frame[frame.key > 3],
    "scramble": lambda frame: frame.map_partitions(scramble),
    "several": lambda frame: frame.shuffle("key").query("p > 0").sample(frac=0.7).reset_index(drop=True),
}


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    for i in range(8):
        TABLE.iloc[30 * i : 30 * i + 30].to_parquet(folder / f"{i}.parquet", index=False)
    return folder


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("stored", [False, True], ids=["memory", "parquet"])
def test_the_columns_of_one_frame_stay_together(change, stored, parquet):
    frame = CHANGES[change](dd.read_parquet(parquet) if stored else make_frame())
    assert_paired(frame[FEATURES], frame.noisy, sample_weight=frame.w, offset=frame.base)
    assert_paired(frame.assign(q=2 * frame.q)[FEATURES].fillna(0), frame.y - 2 * frame.q)


def test_a_frame_that_is_drawn_afresh_each_time():
    frame = dd.from_map(lambda _: make_table(seed=None), range(3))
    assert_paired(frame[FEATURES], frame.y)


@pytest.mark.parametrize("change", ["p2p", "scramble"])
def test_a_column_that_is_cut_otherwise_shares_the_computation(change):
    frame = CHANGES[change](make_frame())
    assert_paired(frame[FEATURES], frame.y.repartition(npartitions=3))


@pytest.mark.parametrize("change", SHUFFLES)
def test_what_is_shuffled_apart_is_refused(change):
    frame, other = (SHUFFLES[change](make_frame(count)) for count in (4, 3))
    X, y = frame[FEATURES], frame.y
    for pair in [(X.values, y.values), (X, y.values), (X.values, y), (X, other.y), (X, TABLE.y.to_numpy())]:
        with pytest.raises(ValueError, match="X and y do not come from one run"):
            DaskProblem(*pair, "squared")
    with pytest.raises(ValueError, match="X and sample_weight do not come from one run"):
        DaskProblem(X, y, "squared", sample_weight=TABLE.w.to_numpy())


def test_the_same_rows_in_another_order_are_refused():
    frame = make_frame().map_partitions(scramble)
    with pytest.raises(ValueError, match="same index, but in different orders"):
        DaskProblem(frame[FEATURES].persist(), make_frame().y.persist(), "squared")


def test_arrays_from_one_run_of_a_shuffle():
    frame = make_frame().shuffle("key")
    array = frame[[*FEATURES, "y"]].to_dask_array(lengths=True)
    assert_paired(array[:, :2], array[:, 2])
    frame = frame.persist()
    assert_paired(frame[FEATURES].values, frame.y.values)


def test_an_arrays_own_shuffles_are_repeatable():
    X = da.from_array(TABLE[FEATURES].to_numpy(), chunks=60)[TABLE.serial.to_numpy()]
    assert_paired(X.rechunk((50, 2), method="p2p"), TABLE.y.to_numpy()[TABLE.serial])


def test_a_sort_without_ties_can_be_paired_by_position():
    y = TABLE.sort_values("serial").y.to_numpy()
    assert_paired(make_frame().sort_values("serial")[FEATURES], y)
    assert_paired(make_frame().set_index("serial")[FEATURES], make_frame(3).set_index("serial").y)
    assert_paired(make_frame().set_index("serial")[FEATURES].map_partitions(pd.DataFrame.copy), y)


@pytest.mark.parametrize("stored", [False, True], ids=["memory", "parquet"])
def test_unshuffled_rows_are_paired_by_position(stored, parquet):
    frame = dd.read_parquet(parquet) if stored else make_frame()
    y = TABLE.y.to_numpy()
    for column in (y, TABLE.y, da.from_array(y, 70), make_frame(5).y, frame.y.repartition(npartitions=3)):
        assert_paired(frame[FEATURES], column)
    assert_paired(da.from_array(TABLE[FEATURES].to_numpy(), 70), frame.y)


def test_separate_reads_of_parquet_files(parquet):
    assert_paired(dd.read_parquet(parquet, columns=FEATURES), dd.read_parquet(parquet, columns=["y"]).y)


def test_a_lagged_target():
    frame = dd.from_pandas(TABLE.assign(y=TABLE.y.shift(1), t=range(N)), npartitions=4)
    assert_paired(frame[frame.t < N - 1][FEATURES], frame[frame.t > 0].y)


@pytest.mark.parametrize("dtype", ["category", "string", object])
def test_text_labels(dtype):
    frame = dd.from_pandas(TABLE.assign(y=np.where(TABLE.y > 0, "up", "down")), npartitions=4)
    for y in (frame.y, frame.y.repartition(npartitions=3)):
        assert list(DaskProblem(frame[FEATURES], y.astype(dtype), "logistic").classes) == ["down", "up"]


def test_unused_columns_are_not_read():
    def read(seed, columns=None):
        assert "note" not in columns
        return make_table(seed)[columns]

    frame = dd.from_map(read, range(3), meta=TABLE.iloc[:0])
    assert_paired(2 * frame[FEATURES], 2 * frame.y)


def test_empty_partitions_keep_their_place():
    frame = dd.from_pandas(TABLE.assign(t=range(N)), npartitions=4).query("t >= 70")
    for y in (frame.y, frame.y.values, TABLE.y.to_numpy()[70:]):
        assert_paired(frame[FEATURES], y)


def test_rebuilt_partitions_hold_the_same_rows_or_raise(client):
    frame = make_frame().shuffle("key").map_partitions(scramble)
    same = assert_paired(frame[FEATURES], frame.y)
    before = same.objective(0 * TRUTH)
    frame = frame.sample(frac=0.5)
    other = assert_paired(frame[FEATURES], frame.y)
    client.restart_workers(list(client.nthreads()))
    client.wait_for_workers(2)
    assert same.objective(TRUTH) < 1e-20
    assert same.objective(0 * TRUTH) == pytest.approx(before, rel=1e-12)
    with pytest.raises(RuntimeError, match="computed it again with other rows"):
        other.objective(TRUTH)
