"""How `fit` refines its step, and when it gives up."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import sir

import epijax as ej
from epijax.support import running

pytestmark = pytest.mark.slow


def problem_of(build, truth, days, bounds):
    data = pd.Series(np.asarray(ej.simulate(build(truth), days)["I"]), days)
    return ej.Problem(build, {"x": bounds}, [ej.Observation("I", data)], loss="rmse")


def test_a_good_step_through_a_trough_is_kept():
    def build(x):
        return ej.SIR(population=1e6, beta=ej.Step([20, 200], [0.5, 0.02, x]), gamma=0.25, initial={"I": 10})

    fit = ej.fit(problem_of(build, 0.5, np.arange(7, 600, 7), (0.4, 0.6)))
    assert fit.params["x"] == pytest.approx(0.5, rel=1e-4)
    assert fit.dt >= 0.125


def test_refining_stops_when_it_does_not_help():
    def build(x):  # No step sees all of so short an event, and each power of two meets the last term.
        return sir(
            beta=lambda t: x + 9 * jnp.exp(-(((t - 10.2345) / 0.004) ** 2)) + 0.01 * (t == jnp.round(t * 2**20) / 2**20)
        )

    with pytest.raises(ej.SolveError, match=r"Refining the step does not .* at dt=0.5, .*ej.Step"):
        ej.fit(problem_of(build, 0.5, np.arange(1, 30), (0.1, 1)))


def test_a_trough_too_deep_for_floats_is_not_fitted_in_silence():
    def build(x):
        return ej.SIR(population=1e6, beta=ej.Step([20, 1600], [x, 0, 1.2]), gamma=0.5, initial={"I": 10})

    days = np.append([5, 10, 15], np.arange(2550, 2800, 10))
    data = pd.Series(np.append([45.0, 200, 900], np.zeros(25)), days)
    with pytest.raises(ej.SolveError, match=r"adaptive solver fails there too.*further than floats"):
        ej.fit(ej.Problem(build, {"x": (0.6, 1)}, [ej.Observation("I", data)], loss="rmse"), samples=32, starts=2)


@pytest.mark.parametrize("progress", [True, False])
def test_fit_and_minimize_show_their_progress(progress, monkeypatch, capsys):
    bar = running.tqdm
    monkeypatch.setattr(running, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    ej.minimize(lambda x: (x - 0.3) ** 2, {"x": (0, 1)}, progress=progress)
    assert ("descents" in capsys.readouterr().err) == progress
    ej.fit(problem_of(lambda x: sir(beta=x), 0.5, np.arange(1, 30), (0.1, 1)), progress=progress)
    assert ("descents" in capsys.readouterr().err) == progress
