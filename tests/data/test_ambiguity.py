"""What a file does not settle is asked for, by the keyword that settles it."""

import pandas as pd
import pytest

from epijax.data import read_counts


def days(counts):
    return list(counts.index.strftime("%Y-%m-%d"))


@pytest.mark.parametrize("text", ["date,n\n01/02/2020,1\n01/03/2020,2\n", "place,01/02/2020,01/03/2020\nA,1,2\n"])
def test_day_and_month(write, text):
    with pytest.raises(ValueError, match=r"'01/02/2020' could be 2020-02-01 or 2020-01-02.*dayfirst=True"):
        read_counts(write(text))
    assert days(read_counts(write(text), dayfirst=True)) == ["2020-02-01", "2020-03-01"]
    assert days(read_counts(write(text), dayfirst=False)) == ["2020-01-02", "2020-01-03"]


def test_rows_filtered_out_still_settle_dates_and_numbers(write):
    counts = read_counts(write("date;place;n\n01/02/2020;A;1.234\n13/02/2020;B;1.234.567\n"), where={"place": "A"})
    assert counts.to_dict() == {pd.Timestamp("2020-02-01"): 1234}


def test_a_two_digit_year_may_come_first(write):
    with pytest.raises(ValueError, match="may begin with its year"):
        read_counts(write("date,n\n20/03/01,1\n20/03/02,2\n"))


@pytest.mark.parametrize(("number", "fraction", "whole"), [("1.234", ".", ","), ("1,234", ",", ".")])
def test_fraction_or_thousands(write, number, fraction, whole):
    path = write(f"date;n\n2020-01-01;987\n2020-01-02;{number}\n")
    with pytest.raises(ValueError, match=f'decimal="{fraction}" for the fraction'):
        read_counts(path)
    assert read_counts(path, decimal=fraction).iloc[1] == 1.234
    assert read_counts(path, decimal=whole).iloc[1] == 1234


def test_another_column_can_settle_thousands_but_not_fractions(write):
    assert read_counts(write("date;n;rate\n2020-01-01;1.234;0,5\n"), "n").iloc[0] == 1234
    with pytest.raises(ValueError, match="decimal="):
        read_counts(write("date;n;latitude\n2020-01-01;1.234;40.46\n"), "n")


@pytest.mark.parametrize("text", ["year,week,n\n2018,6,1\n", "year_week,n\n2018-06,1\n", "epiweek,n\n201806,1\n"])
def test_system_of_weeks(write, text):
    with pytest.raises(ValueError, match='weeks="mmwr"'):
        read_counts(write(text))
    assert days(read_counts(write(text), weeks="mmwr")) == ["2018-02-10"]
    assert days(read_counts(write(text), weeks="iso")) == ["2018-02-11"]


@pytest.mark.parametrize(
    ("text", "last_day"),
    [
        ("year,week,n\n2014,53,1\n", "2015-01-03"),
        ("year,week,n\n2015,53,1\n", "2016-01-03"),
        ("MMWR Year,MMWR Week,n\n2018,6,1\n", "2018-02-10"),
        ("period,n\n2018-W06,1\n", "2018-02-11"),
    ],
)
def test_weeks_that_the_file_settles(write, text, last_day):
    assert days(read_counts(write(text))) == [last_day]


def test_week_columns_by_name(write):
    assert days(read_counts(write("a,b,n\n2018,6,1\n"), date=["a", "b"], weeks="iso")) == ["2018-02-11"]


def test_two_date_columns(write):
    path = write("onset,report,n\n2020-01-01,2020-01-05,1\n")
    with pytest.raises(ValueError, match=r"'onset', 'report'.*date="):
        read_counts(path)
    assert days(read_counts(path, date="report")) == ["2020-01-05"]


def test_first_words_find_a_label_column_but_never_the_counts(write):
    path = write("Region ISO code,date,cases per 1000\nMD,2020-01-01,1\n")
    assert list(read_counts(path, by="region")) == ["MD"]
    with pytest.raises(ValueError, match="by='Reg' is not a column"):
        read_counts(path, by="Reg")
    with pytest.raises(ValueError, match="Near matches: 'cases per 1000'"):
        read_counts(path, "cases")
