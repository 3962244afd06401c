"""The stochastic benchmark's peers. Each is given all cores, and each maker gives None if its peer is not installed."""

import importlib.util
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epijax.support.running import core_count

BETA, GAMMA, SEEDED, DAYS = 0.5, 0.2, 10, 100
CORES = core_count()


def is_installed(package):
    if importlib.util.find_spec(package) is None:
        print(f"Skipped: {package} is not installed.")
        return False
    return True


def on_cores(fn, items):
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(fn, items))


def jax_scan(population, runs, steps_a_day):
    dt = 1 / steps_a_day

    def step(state, key):
        S, I = state
        first, second = jax.random.split(key)
        infected = jax.random.binomial(first, S, -jnp.expm1(-BETA * I / population * dt))
        recovered = jax.random.binomial(second, I, -jnp.expm1(-GAMMA * dt))
        return (S - infected, I + infected - recovered), None

    def day(state, keys):
        state, _ = jax.lax.scan(step, state, keys)
        return state, state

    @jax.jit
    def share(seed):
        start = (jnp.full(runs // CORES, float(population - SEEDED)), jnp.full(runs // CORES, float(SEEDED)))
        return jax.lax.scan(day, start, jax.random.split(jax.random.key(seed), (DAYS, steps_a_day)))[1]

    return lambda: np.concatenate(on_cores(lambda seed: np.asarray(share(seed)[0])[-1], range(CORES)))


def numba_loop(population, runs, steps_a_day):
    if not is_installed("numba"):
        return None
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def ensemble():
        dt = 1 / steps_a_day
        recovery = -np.expm1(-GAMMA * dt)
        daily = np.empty((runs, DAYS, 3))
        for run in numba.prange(runs):
            S, I = population - SEEDED, SEEDED
            for day in range(DAYS):
                for _ in range(steps_a_day):
                    infected = np.random.binomial(S, -np.expm1(-BETA * I / population * dt))
                    recovered = np.random.binomial(I, recovery)
                    S, I = S - infected, I + infected - recovered
                daily[run, day, 0], daily[run, day, 1], daily[run, day, 2] = S, I, population - S - I
        return daily

    return lambda: ensemble()[:, -1, 0]


def rebop_events(population, runs, groups=1):
    """Its compiled core is called directly, which spares it an xarray for each run. It holds the interpreter lock."""
    if not is_installed("rebop"):
        return None
    import rebop

    system = rebop.Gillespie()
    size = population // groups
    start = {}
    for i in range(groups):
        for j in range(groups):
            system.add_reaction(BETA / population, [f"S{i}", f"I{j}"], [f"I{i}", f"I{j}"])
        system.add_reaction(GAMMA, [f"I{i}"], [f"R{i}"])
        start |= {f"S{i}": size - SEEDED // groups, f"I{i}": SEEDED // groups}
    system.gillespie.set_init(start)

    def left(seed):
        _, series = system.gillespie.run(DAYS, DAYS, params={}, seed=seed, sparse=None, var_names=None)
        return sum(series[f"S{i}"][-1] for i in range(groups))

    return lambda: np.array([left(seed) for seed in range(runs)])


def pypomp_filter(name, folder, params, particles, replicates):
    """In float32, its default, with the replicates shared out over the cores."""
    if not is_installed("pypomp"):
        return None
    with jax.enable_x64(False):
        copies = [{"consett": _consett, "london": _london}[name](folder, params) for _ in range(CORES)]

    def share(number):
        with jax.enable_x64(False):
            copies[number].pfilter(J=particles, reps=-(-replicates // CORES), key=jax.random.key(number))
            return np.asarray(copies[number].results_history[-1].logLiks).ravel()

    def log_likelihood():
        each = np.concatenate(on_cores(share, range(CORES)))
        return np.logaddexp.reduce(each) - np.log(each.size)

    return log_likelihood


def _consett(folder, params):
    import pypomp

    cases = pd.read_csv(folder / "consett_1948.csv", index_col="week").loc[:42].astype(float)

    def rinit(theta_, key, covars, t0):
        return {"S": jnp.round(theta_["eta"] * 38_000), "I": 1.0, "H": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        first, second = jax.random.split(key)
        infected = pypomp.random.fast_binomial(first, X_["S"], 1 - jnp.exp(-theta_["beta"] * X_["I"] / 38_000 * dt))
        recovered = pypomp.random.fast_binomial(second, X_["I"], 1 - jnp.exp(-2 * dt))
        return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered, "H": X_["H"] + recovered}

    def dmeas(Y_, X_, theta_, covars, t):
        mean = jnp.maximum(theta_["rho"] * X_["H"], 1e-5)
        return jax.scipy.stats.nbinom.logpmf(Y_["cases"], 10, 10 / (10 + mean))

    theta = pypomp.PompParameters(params)
    return pypomp.Pomp(cases, theta, ["S", "I", "H"], 0.0, rinit, rproc, dmeas=dmeas, nstep=7, accumvars=["H"])


def _london(folder, params):
    import pypomp

    theta = {"R0": params["R0"], "sigma": 28.9, "gamma": 30.4, "iota": 2.9, "rho": params["rho"]}
    theta |= {"sigmaSE": params["sigma_se"], "psi": params["psi"], "cohort": 0.557, "amplitude": 0.554, "mu": 0.02}
    theta |= {"alpha": 0.976, "S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97}
    return pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(theta), model="001")
