import numpy as np
import pandas as pd
import pytest

from epijax.data import read_contacts, read_counts, to_increments

JHU = "jhu_time_series_covid19_deaths_global.csv"
UK = "uk_coronavirus-deaths_latest.csv"


@pytest.mark.parametrize(
    ("file", "value", "where", "day", "expected", "dates"),
    [
        (JHU, None, {"Country/Region": "Spain"}, "2020-04-03", 11198, 525),
        ("ecdc_2020-07-06_bom.csv", "deaths", {"geoId": "ES"}, "2020-04-03", 950, None),
        ("ecdc_2020-04-01.xlsx", "cases", {"countriesAndTerritories": "Italy"}, "2020-03-21", 5986, None),
        (
            "italy_dpc-covid19-ita-regioni.csv",
            "deceduti",
            {"denominazione_regione": "Lombardia"},
            "2020-04-01",
            7593,
            93,
        ),
        ("rki_Nowcasting_Zahlen.csv", "Schätzer_Neuerkrankungen", None, "2020-03-16", 6016, 371),
        (UK, "Cumulative hospital deaths", {"Area name": "United Kingdom"}, "2020-04-27", 21092, None),
        ("cdc_ILINet_hhs_regions.csv", "ILITOTAL", {"REGION": "Region 1"}, "2018-02-10", 3497, 1179),
        ("ebola_2014_country_timeseries.csv", "Cases_Guinea", None, "2015-01-05", 2776, None),
    ],
)
def test_published_value(data_dir, file, value, where, day, expected, dates):
    counts = read_counts(data_dir / "wild" / file, value, where=where)
    assert counts[day] == expected
    assert counts.index.is_monotonic_increasing
    assert dates is None or len(counts) == dates


def test_sciensano_rows_add_up(data_dir):
    assert read_counts(data_dir / "wild/sciensano_COVID19BE_MORT.csv", aggregate="sum")["2020-04-08"] == 322


def test_both_isciii_files_give_the_same_deaths(data_dir):
    early, late = (read_counts(data_dir / f"isciii_2020-04-0{day}.csv", "Fallecidos", by="CCAA") for day in (4, 8))
    total = early.sum(axis="columns")
    assert (total["2020-03-08"], total["2020-04-03"]) == (28, 11744)
    assert early.iloc[0].isna().all()
    pd.testing.assert_series_equal(total, late.sum(axis="columns")[:"2020-04-03"])


def test_namibia_is_not_missing(data_dir):
    assert "NA" in read_counts(data_dir / "wild/ecdc_2020-07-06_bom.csv", "cases", by="geoId")


def test_a_blank_province_selects_the_mainland(data_dir):
    with pytest.raises(ValueError, match="differ in 'Province/State'"):
        read_counts(data_dir / "wild" / JHU, where={"Country/Region": "France"})
    assert len(read_counts(data_dir / "wild" / JHU, where={"Country/Region": "France", "Province/State": None})) == 525


def test_summing_the_uk_with_its_nations_warns(data_dir):
    with pytest.warns(UserWarning, match="may count everything twice"):
        read_counts(data_dir / "wild" / UK, "Cumulative hospital deaths", aggregate="sum")


def test_rki_decimal_commas(data_dir):
    r = read_counts(data_dir / "wild/rki_Nowcasting_Zahlen.csv", "Schätzer_Reproduktionszahl_R")
    assert np.isnan(r["2020-03-02"])
    assert r["2021-03-04"] == 1.17


def test_boarding_school(data_dir):
    in_bed = read_counts(data_dir / "influenza_england_1978_school.csv", "in_bed")
    assert (len(in_bed), in_bed["1978-01-22"]) == (14, 3)


def test_brazilian_corrections_are_reported(data_dir):
    counts = read_counts(data_dir / "petrolina_juazeiro_daily.csv", "cases", by="city")
    assert list(counts) == ["Juazeiro", "Petrolina"]
    with pytest.warns(UserWarning, match="corrections are kept"):
        assert to_increments(counts).min().min() < 0


def test_uk_contact_matrix(data_dir):
    path = data_dir / "uk_prem_2021_all.csv"
    np.testing.assert_array_equal(read_contacts(path), np.loadtxt(path, delimiter=","))
    population = pd.read_csv(data_dir / "uk_population_16.csv", index_col="age")["population"]
    with pytest.warns(UserWarning, match="departs from reciprocity"):
        assert read_contacts(path, population=population).index[-1] == "75+"
