"""Tracking a user's model: its generation time, its delays and its scenarios, against its own runs."""

import numpy as np
import pytest
from simulated_epidemics import dated
from support import Hospital

import epijax as ej
from epijax.surveillance.tracking.forecasting.law import PRIOR_MEAN

pytestmark = pytest.mark.slow


class OwnBeta(ej.Model):
    compartments = ("S", "E", "I", "R")

    def flows(self, state):
        return [ej.Infection("S", "E", beta=0.35), ej.Flow("E", "I", 0.25), ej.Flow("I", "R", 0.25)]


class Malaria(ej.Model):
    compartments = ("S", "I", "R", "U", "V")
    auxiliary = ("U", "V")

    def flows(self, state):
        bites = [ej.Infection("S", "I", by="V"), ej.Infection("U", "V", by="I")]
        return [*bites, ej.Flow("I", "R", 0.2), ej.Flow("V", "U", 0.25)]


def counted(model, series="cases", days=90):
    return dated(np.random.default_rng(0).poisson(np.diff(ej.simulate(model, days)[series])))


def true_rt(model, days=90):
    return np.asarray(ej.rt(model, ej.simulate(model, np.arange(days) + 0.5)))


def test_a_beta_within_the_flows_drifts_too(tmp_path):
    truth = ej.SEIR(population=1e7, beta=ej.Step([45], [0.45, 0.2]), sigma=0.25, gamma=0.25, initial={"E": 500})
    model = OwnBeta(population=1, beta=0, initial={"I": 1e-6})
    tracked = ej.track(counted(truth), population=1e7, model=model)
    last = tracked.summary().iloc[0]
    assert last["Rt_lower"] < true_rt(truth)[-1] < last["Rt_upper"] < 1.1

    tracked.save(tmp_path / "tracked.nc")
    assert ej.load(tmp_path / "tracked.nc").summary().equals(tracked.summary())
    with pytest.raises(ValueError, match=r"ej\.load\(path, model=model\)"):
        ej.forecast(ej.load(tmp_path / "tracked.nc"), 7)
    assert ej.forecast(ej.load(tmp_path / "tracked.nc", model=model), 7).draws.equals(ej.forecast(tracked, 7).draws)
    with pytest.warns(UserWarning, match="another model or version"):
        assert ej.load(tmp_path / "tracked.nc", model=truth.replace(beta=1, sigma=1)).model.sigma == 1


def test_a_generation_time_that_changes_is_followed():
    gamma = ej.Step([40], [0.15, 0.4])
    truth = ej.SEIR(population=1e8, beta=0.36, sigma=0.3, gamma=gamma, stages={"E": 2}, initial={"E": 2000})
    own = ej.track(counted(truth), population=1e8, model=truth.replace(beta=0.5)).to_pandas()
    # For two generations, Rt leans on a guess at the infections before the data. Here those came in one pulse.
    np.testing.assert_allclose(own["Rt"][20:], true_rt(truth)[20:], rtol=0.05)


def test_with_vectors_rt_is_from_one_person_to_the_next():
    truth = Malaria(population=1e8, beta=0.3, initial={"I": 3000, "U": 1e8, "V": 3000})
    own = ej.track(counted(truth), population=1e8, model=truth).to_pandas()
    np.testing.assert_allclose(own["Rt"][15:], true_rt(truth)[15:] ** 2, rtol=0.05)


@pytest.mark.parametrize("changes", [{}, {"gamma": 0.4}, {"vaccination": 0.05, "admission": 0.06}])
def test_without_drift_a_scenario_is_the_models_own_run(changes):
    truth = Hospital(population=5e7, beta=0.45, initial={"E": 1000})

    def scenario(model):
        return model.replace(**{name: ej.Step([93], [getattr(model, name), new]) for name, new in changes.items()})

    tracked = ej.track(counted(truth, "admissions"), population=5e7, model=truth, series="admissions")
    steady = PRIOR_MEAN._replace(
        season=np.array([-30.0, 0, 0]), spread=np.array(-30.0), waves=np.array([-30.0, 0, 0, 0])
    )
    vars(tracked)["_outlook"] = tracked._outlook._replace(law=steady)
    ahead = ej.forecast(tracked, 28, scenario=scenario, noise=False, draws=8).draws.median(axis=1)
    np.testing.assert_allclose(ahead, np.diff(ej.simulate(scenario(truth), 118)["admissions"])[90:], rtol=0.06)


def test_what_cannot_be_tracked_is_refused_or_warned_of():
    model = ej.SIR(population=1, beta=0.4, gamma=0.2, initial={"I": 1e-4})
    with pytest.raises(ValueError, match="transmission is zero"):
        ej.track(dated([5, 6, 7, 8]), population=1e4, model=model.replace(beta=0))
    with pytest.warns(UserWarning, match="susceptible|converge") as said:
        ej.track(dated(np.full(100, 200)), population=1e4, model=model)
    assert any("more infections than susceptible" in str(each.message) for each in said)
