"""Telling which trigger, pulse or roll-out of a later model is which of the earlier one's."""

import jax
import numpy as np
import pytest
from support import sir

import epijax as ej


def locked(*triggers):
    beta = 0.5
    for trigger in triggers:
        beta = beta * trigger
    return sir(population=1e4, beta=beta, initial={"I": 10})


def lock(on=300, **options):
    return ej.Trigger("I", [1, 0.3], on=on, **options)


def never(on=9000, **options):
    return ej.Trigger("I", [1, 0.9], on=on, **options)


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        ([lock()], [never(), lock()]),
        ([lock()], [lock(name="lockdown"), never()]),
        ([lock()], [lock(on=5000)]),
        ([never(), lock()], [lock(on=400), never(on=8000)]),
        ([lock(name="lockdown")], [never(), lock(on=5000, name="lockdown")]),
    ],
    ids=["added", "named", "edited", "both edited", "edited by name"],
)
def test_a_lockdown_stays_on(earlier, later):
    so_far = ej.simulate(locked(*earlier), [30], dt=0.25)
    resumed = ej.simulate(locked(*later), [60], dt=0.25, resume=so_far)
    np.testing.assert_allclose(resumed["R"], ej.simulate(locked(lock()), [60], dt=0.25)["R"], rtol=1e-10)


def test_a_match_that_would_be_a_guess_is_refused():
    def resumed(on):
        so_far = ej.simulate(locked(lock()), [30], dt=0.25)
        return ej.simulate(locked(never(), lock(on=on)), [60], dt=0.25, resume=so_far)

    with pytest.raises(ej.SolveError, match="Give each its own name="):
        resumed(400)
    assert jax.vmap(resumed)(np.array([300.0, 400.0])).status.tolist() == [ej.Status.OK, ej.Status.UNMATCHED]


def test_a_pulse_at_the_join_acts_once_and_a_new_one_acts_too():
    done = ej.Pulse("S", "R", times=1.1, period=1.1, fraction=0.02)
    so_far = ej.simulate(sir(pulses=[done]), [3.3], dt=0.1)
    for added, factor in [(ej.Pulse("S", "R", times=3.3, fraction=0.1), 0.9), (done, 0.98)]:
        resumed = ej.simulate(sir(pulses=[added, done]), [3.3, 4], dt=0.1, resume=so_far)
        assert resumed["S"][0] == pytest.approx(factor * float(so_far["S"][0]), rel=1e-12)


@pytest.mark.slow
def test_roll_outs_keep_their_own_counts_in_any_order():
    def model(order):
        class Campaigns(ej.Model):
            compartments = ("S", "V")

            def flows(self, state):
                return [ej.Rollout("S", "V", doses=10, priority=[group], coverage=0.3) for group in order]

        return Campaigns(population={"young": 1000, "old": 800}, initial={})

    so_far = ej.simulate(model(["young", "old"]), [20], dt=1)
    resumed = ej.simulate(model(["old", "young"]), [60], dt=1, resume=so_far)
    np.testing.assert_allclose(resumed["V"][0], [300, 240], rtol=1e-9)


@pytest.mark.slow
def test_each_run_of_an_ensemble_keeps_its_own_lockdown():
    so_far = ej.simulate_stochastic(locked(lock(name="lock")), [12], runs=16, dt=0.5)
    later = locked(never(), lock(name="lock"))
    resumed = ej.simulate_stochastic(later, [12, 13], dt=0.5, resume=so_far)
    assert 0 < so_far["lock"].sum() < 16
    np.testing.assert_array_equal(resumed["lock"][:, 0], so_far["lock"][:, 0])
    assert not resumed["triggered"].any()
