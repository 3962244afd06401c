"""So many treated a year, as against hepatitis C: the endemic state lasts up to a fold, and then there is none."""

import jax
import numpy as np
import pytest

import epijax as ej

YEAR = 365.0
FOLD = 12.5


class Programme(ej.Model):
    compartments = ("S", "I")
    treated: ej.Rate
    coverage: float | None = None

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Rollout("I", "S", doses=self.treated, coverage=self.coverage)]


def programme(a_year, kind=Programme, **options):
    rates = {"beta": 0.2 / YEAR, "births": 100 / YEAR, "background_mortality": 0.1 / YEAR}
    return kind(population=1000, treated=a_year / YEAR, initial={"I": 400}, **rates, **options)


def endemic(a_year):
    """The larger root of 0.1 I - 0.0002 I² = a_year."""
    return 250 * (1 + np.sqrt(1 - a_year / FOLD))


def test_the_equilibrium_is_endemic_up_to_the_fold_and_then_stably_without_infection():
    treated = np.array([1, 10, 12.4, 12.6, 13, 15, 30, 100])
    found = jax.vmap(lambda a_year: ej.equilibrium(programme(a_year)))(treated)
    np.testing.assert_allclose(found["I"], np.append(endemic(treated[:3]), np.zeros(5)), rtol=1e-8)
    assert found.stable.all()


def test_rt_counts_treatment():
    model = programme(10)
    run = ej.simulate(model, [0, 500 * YEAR])
    np.testing.assert_allclose(ej.rt(model, run), [0.2 * 0.6 / (0.1 + 10 / 400), 1], rtol=1e-6)
    assert ej.r0(model) == pytest.approx(2)
    limited = programme(10, coverage=0.5)
    with pytest.raises(ValueError, match="has reached its coverage"):
        ej.rt(limited, ej.simulate(limited, 1, dt=1))


def test_the_step_that_the_error_advises_works_once_patients_run_out():
    with pytest.raises(ej.SolveError, match=r"A Rollout that runs out of people .* needs dt=1"):
        ej.simulate(programme(100), [10 * YEAR], dt=30)
    stepped, adaptive = (ej.simulate(programme(100), [10 * YEAR], dt=dt)["doses"] for dt in (1, None))
    np.testing.assert_allclose(stepped, adaptive, rtol=1e-5)


def test_near_misses_in_a_costing_are_named():
    class Discounted(Programme):
        def accumulated(self, t, state, flows):
            return {"cost": flows["doses"] * 0.97 ** (t / YEAR)}

    with pytest.warns(UserWarning, match=r"ignored, as its parameters are not \(self, state, flows\)"):
        run = ej.simulate(programme(10, Discounted), 1, dt=1)
    with pytest.raises(ValueError, match="resume=run"):
        programme(10).replace(initial=run)
