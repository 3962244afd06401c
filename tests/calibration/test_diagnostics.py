"""ESS and R-hat are ArviZ's."""

import numpy as np
import pytest
from scipy import signal

from epijax.calibration import Posterior
from epijax.calibration.diagnostics import convergence, convergence_warning, is_nearly_converged

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ 0.23 announces its successor.


def autoregressive(correlation, chains, draws, seed=0):
    noise = np.random.default_rng(seed).normal(size=(chains, draws))
    return signal.lfilter([1], [1, -correlation], noise)


def assert_equal_to_arviz(chains):
    import arviz

    ours = convergence(chains[..., None])
    with np.errstate(all="ignore"):
        expected = [float(arviz.ess(chains)), float(arviz.rhat(chains))]
    np.testing.assert_allclose([ours["ess"][0], ours["r_hat"][0]], expected, rtol=1e-9)


@pytest.mark.parametrize("correlation", [-0.99, -0.7, 0, 0.5, 0.999])
def test_chains_of_any_length_and_number(correlation):
    for draws in (3, 4, 5, 6, 7, 8, 9, 10, 13, 20, 100, 501):
        for chains in (1, 2, 4):
            assert_equal_to_arviz(autoregressive(correlation, chains, draws, seed=draws))


def test_chains_that_are_constant_tied_sticky_apart_or_not_finite():
    plain = autoregressive(0.3, 4, 100)
    assert_equal_to_arviz(np.ones((4, 100)))
    assert_equal_to_arviz(plain.round())
    assert_equal_to_arviz(np.tile([0.0, 1.0], (4, 50)))
    assert_equal_to_arviz(np.repeat(plain[:, :5], 20, axis=1))
    assert_equal_to_arviz(plain + np.arange(4)[:, None])
    assert_equal_to_arviz(plain * np.arange(4)[:, None])
    assert_equal_to_arviz(np.where(plain > 2, np.nan, plain))


def test_anticorrelated_chains_reach_the_cap_of_n_log_n():
    assert convergence(autoregressive(-0.7, 4, 100)[..., None])["ess"] == pytest.approx(400 * np.log10(400))


def complaint_about(chains):
    stats = {"diverging": np.zeros(chains.shape, bool)}
    return convergence_warning(Posterior({"x": chains}, stats, "nuts", 1.0, None, "").summary(), len(chains))


def test_only_bad_chains_draw_a_convergence_warning():
    assert complaint_about(autoregressive(0, 1, 1000)) is None
    assert complaint_about(autoregressive(-0.7, 4, 1000)) is None
    assert "effective sample size" in complaint_about(autoregressive(0, 1, 1000) + np.repeat([0, 1], 500))
    assert "disagree" in complaint_about(autoregressive(0, 2, 1000) + np.array([[0], [1]]))
    for chains in (1, 4):
        assert "did not move in x" in complaint_about(np.full((chains, 1000), 0.1))


@pytest.mark.parametrize(
    ("correlation", "draws", "apart", "expected"),
    [(0.0, 1000, 0, False), (0.92, 1000, 0, True), (0.92, 200, 0, False), (0.0, 1000, 3, False)],
)
def test_only_long_chains_that_fail_narrowly_deserve_a_second_run(correlation, draws, apart, expected):
    chains = autoregressive(correlation, 4, draws) + apart * np.arange(4)[:, None]
    assert is_nearly_converged(chains[..., None]) == expected
