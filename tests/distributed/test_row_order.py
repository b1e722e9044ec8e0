"""Rows are paired only where their order is known, and ordinary pipelines are not refused."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from cdlearn import DualCDRidge, ParallelCDLasso
from cdlearn._input.dask.partitions import Partitions

pytestmark = pytest.mark.usefixtures("local_scheduler")

FEATURES = ["a", "b"]


@pytest.fixture(scope="module")
def table():
    """y is exactly 2a - b, also after any sum of rows, so a mismatch of rows shows in the fit."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(96, 2)), columns=FEATURES)
    return table.assign(y=2 * table.a - table.b, key=rng.integers(0, 24, 96), kind=["u", "v"] * 48)


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    with dask.config.set(scheduler="synchronous"):
        dd.from_pandas(table, npartitions=4).to_parquet(folder / "left")
        keys = pd.DataFrame({"key": range(24), "extra": 1.0})
        dd.from_pandas(keys, npartitions=2).to_parquet(folder / "right")
    table.to_csv(folder / "left.csv", index=False)
    return folder


def assert_paired(X, y, *weights):
    model = ParallelCDLasso(1e-9).fit(X, y, *weights)
    np.testing.assert_allclose(model.coef_, [2, -1], atol=1e-6)
    return model


def shuffle_rows(part):
    return part.sample(frac=1).reset_index(drop=True)


REORDERINGS = {
    "merge": lambda left, right: left.merge(right, on="key"),
    "merge_by_tasks": lambda left, right: left.merge(right, on="key", shuffle_method="tasks"),
    "broadcast_merge": lambda left, right: left.merge(right, on="key", broadcast=True),
    "merge_with_pandas": lambda left, right: left.merge(right.compute(), on="key", how="right"),
    "shuffle": lambda left, _: left.shuffle("key"),
    "set_index": lambda left, _: left.set_index("key"),
    "sort_values": lambda left, _: left.sort_values("key"),
    "sort_one_partition": lambda left, _: left.repartition(npartitions=1).sort_values("key"),
    "groupby": lambda left, _: left.drop(columns="kind").groupby("key").sum(),
    "split_groupby": lambda left, _: left.drop(columns="kind").groupby("key").mean(split_out=2),
    "sample": lambda left, _: left.sample(frac=0.5, random_state=0),
    "quantile": lambda left, _: left[left.a > left.a.quantile(0.2)],
    "drop_duplicates": lambda left, _: left.drop_duplicates("key"),
    "merge_and_repartition": lambda left, right: left.merge(right).repartition(npartitions=3),
    "map_partitions": lambda left, _: left.map_partitions(shuffle_rows),
}


@pytest.fixture(params=REORDERINGS)
def reordered(request, folder):
    return REORDERINGS[request.param](*(dd.read_parquet(folder / n) for n in ("left", "right")))


def test_what_is_computed_separately_after_a_reordering_is_refused(reordered, table):
    X, y = reordered[FEATURES], reordered.y
    in_memory = np.ones(len(table))
    model = ParallelCDLasso().fit(table[FEATURES].to_numpy(), table.y)
    for data in (
        (X.values, y.values),
        (2 * X.values + 1, y),
        (X.values, in_memory),
        (X.values, da.from_array(in_memory)),
        (da.from_array(table[FEATURES].to_numpy()), in_memory, y),
    ):
        for method in (model.score, ParallelCDLasso().fit):
            with pytest.raises(ValueError, match=r"same order.*persist"):
                method(*data)
    for data in ((X, in_memory), (X, y, in_memory), (X, y, y.values)):
        with pytest.raises(ValueError, match=r"same order.*persist"):
            ParallelCDLasso().fit(*data)
    with pytest.raises(ValueError, match=r"same order.*persist"):
        model.score(table[FEATURES].to_numpy(), y)


def test_arrays_from_a_merge_of_eight_files_with_four_are_refused(table, tmp_path):
    table = table.assign(key=np.random.default_rng(0).permutation(96))
    dd.from_pandas(table.drop(columns="y"), npartitions=8).to_parquet(tmp_path / "left")
    dd.from_pandas(table[["key", "y"]], npartitions=4).to_parquet(tmp_path / "right")
    merged = dd.read_parquet(tmp_path / "left").merge(dd.read_parquet(tmp_path / "right"), on="key")
    for y in (merged.y.values, merged.y.compute()):
        with pytest.raises(ValueError, match=r"same order.*persist"):
            ParallelCDLasso().fit(merged[FEATURES].values, y)


def test_columns_of_one_reordered_frame_are_paired(reordered):
    X, y = reordered[FEATURES], reordered.y
    assert assert_paired(X, y, y.abs()).score(X, y) == pytest.approx(1)


@pytest.mark.parametrize("reordered", ["merge", "map_partitions"], indirect=True)
def test_persisting_is_the_cure(reordered):
    frame = reordered.persist()
    assert_paired(frame[FEATURES].values, frame.y.compute(), frame.key.values)


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
@pytest.mark.parametrize("reordered", ["merge"], indirect=True)
def test_slices_of_one_array_from_a_merge_are_paired(reordered, scheduler):
    array = reordered[[*FEATURES, "y"]].values
    with dask.config.set(scheduler=scheduler):
        assert_paired(array[:, :2], array[:, 2])


@pytest.mark.parametrize("reordered", ["merge"], indirect=True)
def test_predictions_in_an_unknown_order_warn(reordered, table):
    model = DualCDRidge().fit(table[FEATURES], table.y)
    with pytest.warns(UserWarning, match="order.*persist"):
        model.predict(reordered[FEATURES])


ORDINARY = {
    "filter": lambda f: f[(f.a > -1) & ~f.key.isin([3])].query("b < 1").dropna(),
    "arithmetic": lambda f: (3 * f[[*FEATURES, "y"]]).fillna(0).clip(-99, 99).astype(float) / 2,
    "new_columns": lambda f: f.assign(c=np.exp(f.a), a=f.a.where(f.kind.str.len() > 0, 0)),
    "centred": lambda f: f.assign(a=f.a - f.a.mean(), b=f.b.add(f.b.max())),
    "outliers_dropped": lambda f: f[f.a / f.a.std() < 1],
    "dummies": lambda f: dd.get_dummies(f.categorize("kind")).rename(columns={"key": "k"}),
    "fewer_partitions": lambda f: f.repartition(npartitions=2).reset_index(drop=True),
    "more_partitions": lambda f: f.repartition(npartitions=5),
    "concat": lambda f: dd.concat([f, f]),
}


@pytest.mark.parametrize("step", ORDINARY)
def test_steps_that_keep_the_order_are_accepted(folder, step):
    frame = ORDINARY[step](dd.read_parquet(folder / "left"))
    assert_paired(frame[FEATURES].values, frame.y.compute(), frame.y.abs())


@pytest.mark.parametrize(
    "read",
    [
        lambda table, _: dd.from_pandas(table, npartitions=3),
        lambda _, folder: dd.read_csv(folder / "left.csv", blocksize=3000),
        lambda table, _: dd.from_delayed([dask.delayed(table.copy)()], meta=table),
        lambda table, _: dd.from_dask_array(
            2 * da.from_array(table[[*FEATURES, "y"]].to_numpy(), 40), columns=[*FEATURES, "y"]
        ),
    ],
)
def test_sources_are_accepted(table, folder, read):
    frame = read(table, folder)
    assert_paired(frame[FEATURES].to_dask_array(lengths=True), frame.y.compute(), frame.y.abs())


def test_any_operation_on_arrays_is_accepted():
    X = da.random.default_rng(0).normal(size=(40, 2), chunks=(15, 1))
    X = da.concatenate([X[::-1], X.map_blocks(np.tanh)]).rechunk((30, 2))
    assert_paired(X, (X @ np.array([2, -1])).compute(), X.std(axis=1))


def test_features_mapped_from_the_frame_of_y_are_accepted(table):
    frame = dd.from_pandas(table, npartitions=3)
    assert_paired(frame.map_partitions(lambda part: part[FEATURES]), frame.y)


def test_the_first_example_of_the_manual_is_accepted(folder):
    table = dd.read_parquet(folder / "left", columns=[*FEATURES, "y"])
    assert_paired(table.drop(columns="y"), table["y"])


# Dask's versions name the tasks of these differently.
ROW_BY_ROW = [
    *("f.drop(columns='key')", "f.drop('key', axis=1)", "f.select_dtypes('number')", "f.copy()"),
    *("f.iloc[:, :2]", "f.loc[:, ['a', 'b']]", "f.loc[f.a > 0]", "f.dropna(subset=['a'])"),
    *(
        "f.add_prefix('x')",
        "f.add_suffix('x')",
        "f.rename(columns=str.upper)",
        "f.rename_axis('i')",
    ),
    *("f.eval('c = a + b')", "f.replace(1, 2)", "f.round(1)", "f.mask(f > 1, 0)", "f.isna()"),
    *("f.notnull()", "f.abs() ** 0.5", "-f // 2 % 3", "f.ffill()", "f.shift(1)", "f.diff()"),
    *("f.rolling(2).mean()", "f.assign(c=f.sum(axis=1))", "(f - f.mean()) / f.std()"),
    *("(f - f.min()) / (f.max() - f.min())", "f.a.to_frame()", "f.a.rename('c').to_frame()"),
    *("f[f.a.between(0, 1) | (f.b != 0)]", "f.assign(c=f.key.map({1: 2}, meta=('c', float)))"),
    *("f.assign(c=f.a.apply(abs, meta=('c', float)))", "f.assign(c=dd.to_numeric(f.key))"),
    *("f.assign(c=dd.to_datetime(f.key).dt.year)", "dd.concat([f[['a']], f[['b']]], axis=1)"),
    *("f.fillna(f.mean())", "f.astype('float32')", "f.reset_index()", "np.log1p(f.abs())"),
]


@pytest.mark.parametrize("step", ROW_BY_ROW)
def test_a_step_that_works_row_by_row_is_known_to_keep_the_order(table, step):
    frame = eval(step, {"f": dd.from_pandas(table.drop(columns="kind"), 3), "dd": dd, "np": np})
    assert not Partitions.of(frame).may_reorder
