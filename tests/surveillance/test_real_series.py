"""Rt and forecasts on series of the kinds that surveillance gives, against their truth and against Cori's estimator."""

import numpy as np
import pandas as pd
import pytest
import surveillance_corpus as corpus
from scipy import stats
from simulated_epidemics import dated, random_epidemics

import epijax as ej

pytestmark = pytest.mark.slow

INFLUENZA = {"latency": 2, "infectious_days": 3}


def estimates(counts, population=2e7, **options):
    return ej.track(counts, population=population, **options).to_pandas().loc["all"]


def test_growth_after_zeros_is_found_with_or_without_them():
    counts = dated(np.random.default_rng(0).poisson(np.r_[np.zeros(60), 3 * np.exp(0.1 * np.arange(40))]))
    whole, cut = estimates(counts), estimates(counts[60:])
    assert np.isfinite(whole).all(axis=None)
    assert whole["Rt"].max() < 6
    assert whole["expected"].sum() == pytest.approx(counts.sum(), rel=0.03)
    for own in (whole, cut):
        assert own["Rt"][-20:].mean() == pytest.approx(1.96, rel=0.05)  # (1 + 4 r)², for two periods of 4 days.
        assert own["Rt_lower"][-20:].max() < 1.96 < own["Rt_upper"][-20:].min()


def test_summers_without_surveillance_stay_quiet():
    weeks = np.arange(208)
    means = 3 + 3000 * np.exp(-(((weeks % 52 - 18) / 4) ** 2) / 2)
    counts = dated(
        np.where(weeks % 52 > 33, np.nan, np.random.default_rng(0).negative_binomial(20, 20 / (20 + means))), "7D"
    )
    with pytest.warns(UserWarning, match="days since the last report are: 126"):
        own = estimates(counts, 5e6, **INFLUENZA)
    assert own["expected_upper"][counts.isna()].max() < 0.05 * 3003
    assert own["expected"].max() == pytest.approx(3003, rel=0.3)
    assert own["Rt"].between(0.3, 2.5).all()


@pytest.mark.parametrize(("weeks", "seed"), [(52, 2), (104, 0), (104, 1)])
def test_a_wave_that_is_long_over_does_not_return(weeks, seed):
    means = np.r_[2000 * np.exp(-(((np.arange(30) - 15) / (30 / 7)) ** 2) / 2), np.zeros(weeks)]
    counts = dated(np.random.default_rng(seed).negative_binomial(10, 10 / (10 + means)), "7D")
    tracked = ej.track(counts, population=5e6, **INFLUENZA)
    assert tracked.summary()["Rt"].item() < 1
    assert ej.forecast(tracked, 28).quantile([0.975]).max(axis=None) <= 5


@pytest.mark.parametrize("last", [0, 1])
@pytest.mark.filterwarnings("ignore:The estimate does not follow")
def test_a_backlog_just_before_the_end_starts_no_wave(last):
    china = dated([116, 430, 554, 999, 601, 266, 178, 80, 44, 31, 21, 9, 1290, last], "7D")
    assert ej.forecast(ej.track(china, population=1e9), 28).quantile([0.975]).max(axis=None) < 100


def test_a_backlog_in_the_last_row_is_warned_of_with_advice_that_works():
    china = dated([116, 430, 554, 999, 601, 266, 178, 80, 44, 31, 21, 9, 1290], "7D")
    with pytest.warns(UserWarning, match="If it is a backlog, make it NaN"):
        ej.track(china, population=1e9)
    assert ej.track(china.where(china < 1290), population=1e9).summary()["Rt"].item() < 1


def test_early_growth_is_in_rt_and_agrees_with_the_infections():
    chile = "5 0 0 4 0 5 0 3 4 6 20 18 0 14 81 82 100 92 0 0 198 290 0 384 0 304 299 0 540 289 293 373 333 424 310 344"
    own = estimates(dated(list(map(int, chile.split()))))
    from_infections = corpus.cori(own["infections"], corpus.generation_shares(4, 4), window=1)[0]
    np.testing.assert_allclose(own["Rt"][14:], from_infections[14:], rtol=0.04)
    assert own["Rt"].iloc[17] == pytest.approx(3, abs=0.8)


@pytest.mark.parametrize("r0", [0.7, 1.5, 3])
def test_the_last_rt_of_its_own_seir_is_unbiased(r0):
    model = ej.SEIR(population=1e10, beta=r0 / 4, sigma=0.25, gamma=0.25, initial={"E": 3e4 if r0 < 1 else 100})
    means = np.diff(ej.simulate(model, 60)["cases"])[10:]
    rng = np.random.default_rng(0)
    counts = dated(means).to_frame().reindex(columns=range(12)).apply(lambda _: rng.poisson(means))
    assert ej.track(counts, population=1e10).summary()["Rt"].mean() == pytest.approx(r0, rel=0.03)


@pytest.mark.parametrize("kind", ["SEIR", "branching"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_intervals_cover_simulated_epidemics(kind):
    covered = []
    for counts, rt, options in random_epidemics(kind, 48, seed=1):
        own = estimates(counts, **options)
        covered.append((own["Rt_lower"] <= rt) & (rt <= own["Rt_upper"]))
    assert 0.88 <= np.mean([each.mean() for each in covered]) <= 0.99
    assert np.mean([each.iloc[-1] for each in covered]) >= 0.88


def test_measurements_follow_their_growth_in_any_units():
    shares = dated([0.0029, 0.0042, 0.0061, 0.0098, 0.0145, 0.0166, 0.0289, 0.0553, 0.083], "7D")
    small, large = (ej.track(shares * scale, population=3.4e8, **INFLUENZA) for scale in (1, 1234.5))
    units = np.repeat([1, 1234.5, 1234.5], 3)
    np.testing.assert_allclose(small.to_pandas() * units, large.to_pandas(), rtol=1e-6)
    np.testing.assert_allclose(ej.forecast(small, 28).draws * 1234.5, ej.forecast(large, 28).draws, rtol=1e-4)
    rate = np.log(0.083 / 0.0029) / 56
    assert small.to_pandas()["Rt"].mean() == pytest.approx((1 + 2 * rate) * (1 + 3 * rate), rel=0.03)
    assert 0.083 < ej.forecast(small, 28).quantile([0.5]).iloc[0, 0] < 0.2


def test_rates_with_many_zeros_converge():
    weeks = np.arange(200)
    rates = dated(np.random.default_rng(0).poisson(150 * np.exp(-(((weeks % 52 - 18) / 4) ** 2) / 2)) * 0.23, "7D")
    own = estimates(rates, **INFLUENZA)
    assert own["expected"].sum() == pytest.approx(rates.sum(), rel=0.05)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("weekly", [False, True])
@pytest.mark.filterwarnings("ignore:Reports after a gap")
def test_a_change_in_the_rows_makes_no_wave(weekly, cumulative):
    totals = dated(np.random.default_rng(1).poisson(200, 120)).cumsum()
    totals = pd.concat([totals[:64], totals[70::7]]) if weekly else totals[totals.index.day_of_week < 5]
    tracked = ej.track(totals if cumulative else totals.diff().dropna(), population=2e7, cumulative=cumulative)
    np.testing.assert_allclose(tracked.to_pandas()["Rt"], 1, atol=0.06)
    assert ej.forecast(tracked, 7).draws.sum().median() == pytest.approx(1400, rel=0.05)


def test_monthly_rows_are_forecast_by_month():
    daily = dated(np.random.default_rng(0).poisson(30, 730))
    tracked = ej.track(daily.resample("ME").sum()[:-1], population=2e7)
    median = ej.forecast(tracked, 62).quantile([0.5]).loc["cases", "all"][0.5]
    np.testing.assert_allclose(median, 30 * median.index.day, rtol=0.1)


def thinned(counts, mean, sd, rng):
    """As they stood on their last day, with a log-normal delay."""
    sigma = np.log1p((sd / mean) ** 2) ** 0.5
    appeared = stats.lognorm.cdf(np.arange(len(counts))[::-1] + 0.5, sigma, scale=mean * np.exp(-(sigma**2) / 2))
    return pd.Series(rng.binomial(counts.astype(int), appeared), counts.index)


@pytest.mark.parametrize("spacing", [1, 7])
def test_a_known_truncation_gives_the_complete_counts(spacing):
    rng = np.random.default_rng(0)
    means = dated(100 * np.exp(0.04 * np.arange(84)))
    counts = thinned(dated(rng.poisson(means)), 5, 3, rng).rolling(spacing).sum()[spacing - 1 :: spacing]
    last = estimates(counts, 2e9, truncation=ej.Delay(5, 3)).iloc[-1]
    assert last["expected"] == pytest.approx(means[-spacing:].sum(), rel=0.06)
    assert last["Rt"] == pytest.approx(1.16**2, rel=0.05)


def test_truncated_german_onsets_give_the_rt_of_the_complete_ones(data_dir):
    onsets = ej.read_counts(data_dir / "wild/rki_Nowcasting_Zahlen.csv", "Schätzer_Neuerkrankungen")[:"2020-10-20"]
    complete = estimates(onsets, 8e7).iloc[-1]
    last = estimates(thinned(onsets, 5, 3, np.random.default_rng(0)), 8e7, truncation=ej.Delay(5, 3)).iloc[-1]
    assert last["Rt"] == pytest.approx(complete["Rt"], rel=0.2)
    for name in ("Rt", "expected"):
        assert last[f"{name}_lower"] < complete[name] < last[f"{name}_upper"]


def test_a_narrow_delay_is_taken_as_given():
    """A sudden stop shows within days after Delay(14, 2). Under a wider delay it could not."""
    model = ej.SEIR(population=1e9, beta=ej.Step([50], [0.5, 0.1]), sigma=0.25, gamma=0.25, initial={"E": 1000})
    run = ej.simulate(model, 100)
    sigma = np.log1p((2 / 14) ** 2) ** 0.5
    shares = np.diff(stats.lognorm.cdf(np.arange(-0.5, 40), sigma, scale=14 * np.exp(-(sigma**2) / 2)))
    counts = dated(np.random.default_rng(0).poisson(np.convolve(np.diff(run["cases"]), shares)[:100]))
    own = estimates(counts[20:], 1e9, delay=ej.Delay(14, 2))
    np.testing.assert_allclose(own["Rt"].iloc[[22, 38]], [2, 0.4], rtol=0.12)
    assert own["infections"].iloc[:60].sum() == pytest.approx(np.diff(run["infections"])[20:80].sum(), rel=0.02)


@pytest.fixture(scope="module")
def outbreaks(data_dir):
    cases, intervals = (pd.read_csv(data_dir / f"outbreaks/{name}.csv") for name in ("cases", "serial_intervals"))
    shares = intervals.groupby("outbreak")["share"]
    return {
        name: (dated(own.to_numpy()), shares.get_group(name).to_numpy())
        for name, own in cases.groupby("outbreak")["cases"]
    }


@pytest.mark.parametrize("name", ["SARS2003", "Measles1861", "Flu2009"])
def test_outbreaks_agree_with_coris_estimator_over_their_rise_and_fall(outbreaks, name):
    counts, generation = outbreaks[name]
    rt = estimates(counts, generation=generation)["Rt"]
    theirs, events = corpus.cori(counts, generation)
    ours = corpus.over_windows(rt, counts, generation)
    assert theirs[events >= 12].max() > 1.5 > 0.6 > theirs[events >= 12].min()
    assert np.exp(np.abs(np.log(ours / theirs))[events >= 12].max()) < 1.5


def test_sars_stays_over(outbreaks):
    counts = dated(np.r_[outbreaks["SARS2003"][0], np.zeros(120)])
    tracked = ej.track(counts, population=7e6)
    assert tracked.summary()["Rt"].item() < 1
    assert ej.forecast(tracked, 56).draws.sum().quantile(0.8) == 0


@pytest.fixture(scope="module")
def sources(data_dir):
    return corpus.sources(data_dir)


@pytest.mark.parametrize(
    "name",
    ["WHO cases", "WHO deaths", "ECDC cases", "JHU deaths by week", "Italy deceduti", "ILINet ILITOTAL", "Ebola"],
)
def test_a_sample_of_the_corpus_is_right_or_warned_of(sources, name):
    table, cuts, options = sources[name]
    sample = table.sample(min(6, table.shape[1]), axis=1, random_state=0)
    faults = []
    for cut in cuts[:2]:
        tracked, ahead = corpus.tracked_and_forecast(sample.loc[:cut], options)
        faults.append(
            corpus.faults(tracked, ahead, options).assign(
                is_warned=lambda rows, t=tracked: corpus.are_doubted(t, rows.index)
            )
        )
    faults = pd.concat(faults)
    assert len(faults) >= 10
    assert faults[["finite", "history", "tail"]].max(axis=None) <= 1
    assert faults[~faults["is_warned"]].max(axis=None) <= 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_rise_of_one_wave_does_not_teach_that_waves_never_end(data_dir):
    """Half a year of influenza admissions in every state, up to the season's peak."""
    rows = pd.read_csv(data_dir / "flusight/truth.csv", parse_dates=["date"], dtype={"location": str})
    counts = rows.pivot(index="date", columns="location", values="value").drop(columns="US")["2025-07-01":"2025-12-27"]
    ahead = ej.forecast(ej.track(counts, population=1e9, latency=2, infectious_days=3), 28, draws=8000)
    assert ahead.draws.groupby("date").sum().iloc[-1].median() < 1.5 * counts.iloc[-1].sum()
