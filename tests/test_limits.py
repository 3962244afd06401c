"""A request that cannot be met is refused at once, with its limit. They are tried in a process with caps."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import epijax as ej

HUGE = 10**12


def sir(beta=0.5, **changes):
    return ej.SIR(**{"population": 1000, "beta": beta, "gamma": 0.2, "initial": {"I": 3}} | changes)


def places(count=100_000):
    return sir(sparse.eye_array(count), population=np.full(count, 1000))


def problem(**options):
    return ej.Problem(
        lambda beta: sir(beta), {"beta": (0, 1)}, ej.Observation("I", pd.Series([4, 6], [1, 2])), **options
    )


def tracked():
    counts = pd.Series(np.random.default_rng(0).poisson(200, 40), pd.date_range("2024-01-01", periods=40))
    return ej.track(counts, population=1e6)


def grid():
    return dict.fromkeys("abc", np.arange(1e4))


REQUESTS = {
    "stages": lambda: sir(stages={"I": 10**6}),
    "levels": lambda: sir(strata={level: list(range(10**4)) for level in "abc"}),
    "days": lambda: ej.simulate(sir(), HUGE),
    "steps": lambda: ej.simulate(sir(), 100, dt=1e-9),
    "an adaptive run": lambda: ej.simulate(sir(), [1e15]),
    "one with a function": lambda: ej.simulate(sir(lambda t: 0.5 + 0 * t), [1e9]),
    "repeats": lambda: ej.simulate(sir(ej.Step([0], [1, 1], period=1e-9)), 100),
    "rows times groups": lambda: ej.simulate(places(), 100_000, dt=1),
    "a matrix": lambda: ej.next_generation_matrix(places()),
    "runs": lambda: ej.simulate_stochastic(sir(), 100, runs=HUGE, dt=1),
    "fewer runs": lambda: ej.simulate_stochastic(sir(), 100, runs=10**7, dt=1),
    "a block": lambda: ej.sweep(lambda a, b, c: a, grid(), reduce={"x": ej.Best("value")}, block_size=HUGE),
    "the best": lambda: ej.sweep(lambda a, b, c: a, grid(), reduce={"x": ej.Best("value", k=HUGE)}),
    "a design": lambda: ej.sobol_indices(lambda a: a, {"a": (0, 1)}, samples=HUGE),
    "a delay": lambda: ej.Delay(1e9),
    "its longest": lambda: ej.Delay(5, longest=HUGE),
    "samples": lambda: ej.fit(problem(), samples=HUGE),
    "starts": lambda: ej.minimize(lambda a: a, {"a": (0, 1)}, starts=HUGE),
    "an allocation": lambda: ej.allocate(sir(np.eye(2), population=[500, 500]), 100, samples=HUGE),
    "chains": lambda: ej.infer(problem(), chains=HUGE),
    "draws": lambda: ej.infer(problem(), draws=HUGE),
    "chains times draws": lambda: ej.infer(problem(), chains=10**4, draws=10**6),
    "warm-up": lambda: ej.infer(problem(), warmup=HUGE),
    "predictive draws": lambda: ej.predictive(problem(), draws=HUGE),
    "particles": lambda: ej.particle_filter(problem(stochastic=True, dt=1), {"beta": 0.5}, particles=HUGE),
    "replicates": lambda: ej.particle_filter(problem(stochastic=True, dt=1), {"beta": 0.5}, replicates=HUGE),
    "a horizon": lambda: ej.forecast(tracked(), HUGE),
    "a forecast's draws": lambda: ej.forecast(tracked(), 1000, draws=10**7),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="The caps are Linux's.")
def test_each_is_refused_under_a_cap_on_memory_and_time():
    lines = subprocess.check_output([sys.executable, __file__], text=True, timeout=200).splitlines()
    assert [line.partition(": ")[0] for line in lines] == list(REQUESTS)
    assert [line for line in lines if "the limit" not in line] == []


def test_the_most_stages_are_allowed():
    assert sir(stages={"I": 10_000}).stages == {"I": 10_000}
    with pytest.raises(ValueError, match=r"stages\['I'\] is 10,001, and the limit is 10,000"):
        sir(stages={"I": 10_001})


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (12 * 10**9,) * 2)
    for name, request in REQUESTS.items():
        try:
            request()
        except ValueError as error:
            print(f"{name}: {error}")
