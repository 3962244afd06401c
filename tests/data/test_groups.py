import numpy as np
import pytest

from epijax.data import read_counts

TABLE = """date,region,code,age,cases,deaths
2020-03-01,NA,01,10-14,2,
2020-03-01,NA,01,5-9,3,
2020-03-01,South,02,5-9,5,
2020-03-03,NA,01,5-9,7,1
2020-03-03,South,02,5-9,11,
"""


def test_by_gives_sorted_columns_and_leaves_absent_rows_missing(write):
    counts = read_counts(write(TABLE), "cases", where={"region": "NA"}, by="age")
    assert list(counts) == ["5-9", "10-14"]
    np.testing.assert_array_equal(counts, [[3, 2], [7, np.nan]])


@pytest.mark.parametrize(
    "where", [{"region": "south"}, {"code": 2}, {"code": "02"}, {"REGION": ["South"], "age": "5-9"}]
)
def test_where(write, where):
    assert list(read_counts(write(TABLE), "cases", where=where)) == [5, 11]


def test_repeated_dates_name_the_labels_that_differ(write):
    with pytest.raises(
        ValueError, match=r"Rows 2 and 3 are both for 2020-03-01.*differ in 'age'\. .*aggregate=\"sum\""
    ):
        read_counts(write(TABLE), "cases", by="region")


def test_sum(write):
    assert list(read_counts(write(TABLE), "cases", where={"region": ["NA", "South"]}, aggregate="sum")) == [10, 18]
    np.testing.assert_array_equal(read_counts(write(TABLE), "cases", by="region", aggregate="sum"), [[5, 5], [7, 11]])


def test_blanks_are_not_summed_as_zero(write):
    with pytest.warns(UserWarning, match=r"left out blank cells on 1 of the dates \(2020-03-03\)"):
        deaths = read_counts(write(TABLE), "deaths", aggregate="sum")
    np.testing.assert_array_equal(deaths, [np.nan, 1])


def test_a_total_among_its_parts_warns(write):
    path = write("area,2020-03-01,2020-03-02\nNorth,10,20\nAll,40,90\nSouth,30,70\n")
    with pytest.warns(UserWarning, match="row 3 equals the sum of the others"):
        read_counts(path, aggregate="sum")
    assert list(read_counts(path, where={"area": ["North", "South"]}, aggregate="sum")) == [40, 90]
