import numpy as np
import pandas as pd
import pytest

from epijax.data import read_counts

CASES = "id,onset,place\n101,2024-03-04,North\n102,2024-03-01,South\n103,2024-03-01,NORTH\n104,2024-03-01,North\n"


def test_a_line_list_gives_cases_a_day_with_zeros(write):
    counts = read_counts(write(CASES + "\nSource: a registry\n"), aggregate="count")
    assert counts.to_dict() == dict(zip(pd.date_range("2024-03-01", periods=4), [3, 0, 0, 1], strict=True))
    by_place = read_counts(write(CASES), aggregate="count", by="place")
    assert by_place.to_dict("list") == {"North": [2, 0, 0, 1], "South": [1, 0, 0, 0]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("onset\n2024-03-01\n2024-03-03\n2024-03-03\n", [1, 0, 2]),
        ("week,sex\n2024-W01,F\n2024-W03,M\n2024-W03,F\n", [1, 0, 2]),
        (CASES + CASES, [6, 0, 0, 2]),
    ],
)
def test_other_line_lists(write, text, expected):
    assert list(read_counts(write(text), aggregate="count")) == expected


def test_no_case_is_dropped_in_silence(write):
    with pytest.warns(UserWarning, match="no date in 'onset'.*There are 2: 6, 7"):
        assert read_counts(write(CASES + "105,,North\n106,NA,\n"), aggregate="count").sum() == 4
    with pytest.raises(ValueError, match=r"Row 6 has 'unknown'.*missing="):
        read_counts(write(CASES + "105,unknown,North\n"), aggregate="count")
    with pytest.warns(UserWarning, match="between 2004-03-02 and 2024-03-01"):
        read_counts(write(CASES + "105,2004-03-02,North\n"), aggregate="count")


@pytest.mark.parametrize(
    ("text", "value"),
    [(CASES, None), (CASES, "id"), ("date,age\n2024-03-01,30\n2024-03-02,41\n", None), ("onset\n2024-03-01\n", None)],
)
def test_a_line_list_is_refused_with_the_right_advice(write, text, value):
    with pytest.raises(ValueError, match='aggregate="count"') as refusal:
        read_counts(write(text), value)
    assert '"sum"' not in str(refusal.value)


def test_a_sum_of_ids_warns(write):
    with pytest.warns(UserWarning, match="adds up 'id'"):
        read_counts(write(CASES), "id", aggregate="sum")


def table_of(areas):
    rows = [f"2024-03-{day:02},{area},{n}" for area, counts in areas.items() for day, n in enumerate(counts, 1)]
    return "\n".join(["date,tier,area,n", *rows])


A, B, C, D = np.random.default_rng(0).poisson([[10], [20], [40], [15]], (4, 9))


@pytest.mark.parametrize(
    ("areas", "message"),
    [
        ({"x,A": [1], "x,B": [2], "x,C": [4], "x,East": [3], "x,West": [4], "x,World": [7]}, "3 times one of them"),
        ({"town,A": A, "town,B": B, "town,C": C, "town,D": D, "county,E": A + C, "county,W": B + D}, "'town' and"),
        ({"lower,A": A, "lower,B": B, "upper,B": B, "upper,C": C}, "'lower-B' and those of 'upper-B'"),
        ({"x,A": A, "x,B": B, "x,C": C, "x,D": D, "x,East": A + B}, "'East' is the sum of 'A', 'B'"),
    ],
)
def test_overlapping_rows_warn(write, areas, message):
    with pytest.warns(UserWarning, match=message):
        read_counts(write(table_of(areas)), aggregate="sum")


@pytest.mark.parametrize("mean", [0.05, 1, 30])
def test_separate_areas_do_not_warn(write, mean):
    for counts in np.random.default_rng(0).poisson(mean, (3, 12, 20)):
        areas = {f"{'xy'[number % 2]},area {number}": row for number, row in enumerate(counts)}
        assert list(read_counts(write(table_of(areas)), aggregate="sum")) == list(counts.sum(axis=0))


def test_quoted_commas_in_a_comma_separated_file_set_off_thousands(write):
    text = 'date,n,rate\n2024-03-01,"1,204",\n2024-03-02,998,\n2024-03-03,"1,310",'
    assert list(read_counts(write(text), "n")) == [1204, 998, 1310]
    with pytest.raises(ValueError, match="decimal="):
        read_counts(write(text + '"0,5"'), "n")


@pytest.mark.parametrize(
    ("weeks", "row"),
    [
        ("2021,51 2022,52 2022,1", 3),
        ("2022,1 2022,52 2021,51", 3),
        ("2021,51 2022,1 2022,2 2022,52", 5),
        ("2019,52 2019,1 2020,2", 3),
    ],
)
def test_a_week_with_the_calendars_year_warns(write, weeks, row):
    with pytest.warns(UserWarning, match=f"Row {row} .* a year from"):
        read_counts(write("year,week,n\n" + "".join(f"{week},5\n" for week in weeks.split())), weeks="iso")


def test_weeks_over_new_year_do_not_warn(write):
    rows = [f"{place},{year},{week},5\n" for place in "AB" for year in (2021, 2022) for week in range(1, 53)]
    assert len(read_counts(write("place,year,week,n\n" + "".join(rows)), by="place", weeks="iso")) == 104


@pytest.mark.parametrize("options", [{}, {"value": "cases"}, {"aggregate": "count"}, {"by": "place"}])
@pytest.mark.parametrize("rows", ["2024-03-01,4 2024-03-02,5", "1,2024-03-01,,4 2,2024-03-02,N,5", "2024,1,4 2024,2,5"])
def test_a_file_without_a_header_is_told_so(write, rows, options):
    with pytest.raises(ValueError, match="Row 1 is data, and no header"):
        read_counts(write("\n".join(rows.split())), **options)
