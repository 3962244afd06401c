"""However a table is saved, it reads as the clean file does."""

import random

import numpy as np
import pandas as pd
import pytest

from epijax.data import read_counts

CLEAN = "date,region,cases\n2020-03-12,Cádiz,987\n2020-03-13,Cádiz,\n2020-03-15,Cádiz,1234567\n"
DAYS = ["2020-03-12", "2020-03-13", "2020-03-15"]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)

SAVED_AS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "declared separator": "sep=^\n" + CLEAN.replace(",", "^"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "stray spaces": CLEAN.replace(",", " ,\u00a0 "),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "short row": CLEAN.replace(",\n", "\n"),
    "upper case": CLEAN.upper(),
    "decomposed accents": CLEAN.replace("á", "a\u0301"),
    "title": "Cases by day, region, sex, and age\nUpdated,2020-04-01\n\n" + CLEAN,
    "units": HEADER + ",,people\n" + "".join(ROWS),
    "footnotes": CLEAN + "\nSource: ministry,, 2020\n* a, b, c, d, e, f, g\n1 Provisional\n",
    "long footnote": CLEAN + "a," * 50 + "\n" + "note\n" * 3000,
    "total": CLEAN + "Total,Cádiz,1235554\n",
    "empty rows": "\n" * 20 + CLEAN.replace("\n", "\n,,\n\n"),
    "empty first column": "".join("," + line for line in [HEADER, *ROWS]),
    "repeated header": HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]),
    "newest first": HEADER + "".join(reversed(ROWS)),
    "cell of two lines": CLEAN.replace("cases", "cases,note").replace("987", '987,"one\ntwo"'),
}


def assert_clean(counts):
    assert counts.index.name == "date"
    assert counts.index.equals(pd.DatetimeIndex(DAYS))
    np.testing.assert_array_equal(counts.to_numpy(), np.array([987, np.nan, 1234567]), strict=True)


@pytest.mark.parametrize("text", SAVED_AS.values(), ids=SAVED_AS)
@pytest.mark.parametrize("where", [None, {"region": "Cádiz"}], ids=["all", "filtered"])
def test_layout(write, text, where):
    assert_clean(read_counts(write(text), "cases", where=where))


@pytest.mark.parametrize("name", ["title", "footnotes", "empty rows", "semicolons"])
def test_the_only_count_column_needs_no_name(write, name):
    counts = read_counts(write(SAVED_AS[name]))
    assert counts.name == "cases"
    assert_clean(counts)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac_roman"]
)
def test_encoding(write, encoding):
    assert_clean(read_counts(write(CLEAN, encoding), "cases", where={"region": "Cádiz"}))


@pytest.mark.parametrize(("label", "encoding"), [("Cádiz", "cp1252"), ("Московская область", "cp1251")])
def test_a_guessed_code_page_warns_when_it_spells_a_label(write, label, encoding):
    path = write(CLEAN.replace("Cádiz", label), encoding)
    with pytest.warns(UserWarning, match=f'encoding="{encoding}" is a guess'):
        assert_clean(read_counts(path, by="region")[label])
    assert list(read_counts(path, by="region", encoding=encoding)) == [label]


@pytest.mark.parametrize(
    "spelling",
    [
        *["%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT17:00:00", "%Y-%m-%d 23:30:00-05:00", "%Y-%m-%dT00:00:00.000Z"],
        *["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y 11:00 PM", "%d-%m-%Y", "%Y年%m月%d日"],
        *["%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%d%b%Y", "%A, %B %d, %Y", "%d de marzo de %Y", "%d. März %Y"],
    ],
)
def test_date_spelling(write, spelling):
    text = CLEAN.replace(",", ";")
    for day in DAYS:
        text = text.replace(day, pd.Timestamp(day).strftime(spelling))
    assert_clean(read_counts(write(text), "cases"))


def test_excel_serial_numbers(write):
    assert_clean(read_counts(write("date,cases\n43902,987\n43903,\n43905.5,1234567\n")))
    assert_clean(read_counts(write("place,43902,43903,43905\nA,987,,1234567\n")))


def test_year_month_and_day_columns(write):
    assert_clean(read_counts(write("day,month,year,cases\n12,3,2020,987\n13,3,2020,\n15,3,2020,1234567\n")))


@pytest.mark.parametrize(
    "number",
    [
        "1,234,567",
        "1.234.567",
        "1 234 567",
        "1\u202f234\u202f567",
        "1'234'567",
        "12,34,567",
        "1.234.567,0",
        "1.234567E+06",
    ],
)
def test_number_spelling(write, number):
    assert_clean(read_counts(write(CLEAN.replace("1234567", f'"{number}"'))))


@pytest.mark.parametrize("marker", ["NA", "n/a", "NaN", ".", "-", "#N/A", "null"])
def test_missing_markers(write, marker):
    assert_clean(read_counts(write(CLEAN.replace(",\n", f",{marker}\n"))))


@pytest.mark.parametrize("marker", ["<5", "-99"])
def test_the_callers_own_missing_marker(write, marker):
    assert_clean(read_counts(write(CLEAN.replace(",\n", f",{marker}\n")), missing=marker))


def test_dates_as_columns(write):
    path = write(
        "Deaths, by country\nprovince,country,lat,3/12/20,3/13/20,3/15/20,total\n"
        ',"Korea, South",35.9,987,,1234567,9\n,Nowhere,0,,,,\nJeju,"Korea, South",33.4,1,2,3,6\n\nSource: ours\n'
    )
    assert_clean(read_counts(path, where={"country": "Korea, South", "province": None}))
    assert read_counts(path, where={"province": ""}, by="country").count().to_dict() == {
        "Korea, South": 2,
        "Nowhere": 0,
    }


def test_what_was_detected_is_recorded(write):
    counts = read_counts(write("Fälle\nDatum;Fälle\n13.03.2020;1,5\n14.03.2020;2\nQuelle: wir\n", "cp1252"))
    assert counts.attrs == {
        "encoding": "cp1252",
        "separator": ";",
        "layout": "long",
        "date_column": "Datum",
        "date_order": "day first",
        "value_column": "Fälle",
        "decimal": ",",
        "skipped_rows": "5",
    }


@pytest.mark.parametrize("seed", range(25))
def test_random_tables_survive_random_formats(write, seed):
    rng, choose = np.random.default_rng(seed), random.Random(seed).choice
    # Thirty days out of forty always include one past the 12th, which settles the order of day and month.
    offsets = rng.integers(2000) + np.sort(rng.choice(40, 30, replace=False))
    dates = pd.DatetimeIndex(np.datetime64("2014-01-01") + offsets.astype("timedelta64[D]"), name="date")
    values = rng.integers(-100, 10**7, (30, 3)) / 4
    values[rng.random(values.shape) < 0.2] = np.nan
    expected = pd.DataFrame(values, dates, pd.Index(["Korea, South", "NA", "Île"], name="region"))

    marks = str.maketrans(",.", choose([",.", ".,", " ,", "'."]))
    cells = expected.map(lambda value: f"{value:,.2f}".translate(marks), na_action="ignore")
    cells.index = dates.strftime(choose(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%d.%m.%Y 18:00"]))
    table = cells.T.reset_index() if rng.random() < 0.5 else cells.reset_index().melt("date")
    text = table.sample(frac=1, random_state=seed).to_csv(index=False, sep=choose([*",;\t|"]), lineterminator="\n")
    text = choose(["", "A title, with a comma\n\n"]) + text + choose(["", "\nNote: provisional\n"])
    path = write(text.replace("\n", choose(["\n", "\r\n", "\r"])), choose(["utf-8", "utf-8-sig", "utf-16"]))

    pd.testing.assert_frame_equal(read_counts(path, by="region"), expected, check_index_type=False)


def test_a_long_column_of_distinct_numbers(write):
    rates = np.arange(60_000) / 16
    rows = (f"2020-03-{n % 30 + 1:02},{n // 30},{rate}\n" for n, rate in enumerate(rates))
    counts = read_counts(write("date,place,rate\n" + "".join(rows)), "rate", by="place")
    np.testing.assert_array_equal(counts, rates.reshape(-1, 30).T)
