"""Decisions: published optima on five seeds, and speed beside SciPy's SLSQP and CasADi with IPOPT."""

import functools
import importlib.util
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.integrate
import scipy.optimize
from common import heading, race, require, table, target, timed

import epijax as ej

SEEDS = range(5)
CAP, DAYS, GUESS = 0.1, 100, 0.2
IPOPT_SECONDS = 30.0
HAS_CASADI = importlib.util.find_spec("casadi") is not None


def controlled(cut, beta=0.5, gamma=0.25, seeded=0.01, start=0.0, days=DAYS):
    """SIR in which transmission is cut by each of `cut` in turn, over `days` from `start`."""
    times = start + np.linspace(0, days, len(cut) + 1)
    contact = ej.Step(times, jnp.concatenate([jnp.ones(1), 1 - cut, jnp.ones(1)]))
    return ej.SIR(population=1, beta=beta * contact, gamma=gamma, initial={"I": seeded})


def excess(cut, beta=0.5, gamma=0.25):
    return ej.simulate(controlled(cut, beta, gamma), DAYS, dt=1)["I"][1:] - CAP


def least_control(pieces, **options):
    bounds = {"cut": (np.zeros(pieces), 1)}
    return ej.minimize(lambda cut: cut.mean() * DAYS, bounds, constraints=excess, progress=False, **options)


# Each reference problem gives its optimum, and the most by which adaptive steps find a limit exceeded, as a share.


def miclo(seed):
    plan = least_control(DAYS, seed=seed)
    peak = ej.simulate(controlled(plan.params["cut"]), np.linspace(0, DAYS, 2001))["I"].max()
    return plan.value, float(peak / CAP - 1)


def morris(seed):
    model = functools.partial(controlled, beta=3 / 14, gamma=1 / 14, seeded=1e-6, days=28)
    plan = ej.minimize(
        lambda peak: peak,
        {"start": (0, 200), "cut": (np.zeros(28), 1), "peak": (0, 1)},
        constraints=lambda start, cut, peak: ej.simulate(model(cut, start=start), 300, dt=1)["I"] - peak,
        seed=seed,
        progress=False,
    )
    run = ej.simulate(model(plan.params["cut"], start=plan.params["start"]), np.linspace(0, 300, 6001))
    return float(run["I"].max()), float(run["I"].max() / plan.value - 1)


def britton(seed):
    def infections(start):
        return ej.simulate(controlled(jnp.array([0.5]), start=start, days=20), [400], dt=1)["infections"][0]

    start = ej.minimize(infections, {"start": (0, 100)}, seed=seed, progress=False).params["start"]
    return float(ej.final_size(controlled(jnp.array([0.5]), start=start, days=20))["infections"]), None


def ketcheson(seed):
    def spared(cut, dt=None):
        return ej.final_size(controlled(cut, beta=0.3, gamma=0.1), dt=dt)["S"]

    best = ej.minimize(lambda cut: -spared(cut, dt=1), {"cut": (np.zeros(DAYS), 1)}, seed=seed, progress=False)
    return float(spared(best.params["cut"])), None


def duijzer(r0, seed):
    def spared(coverage):
        return ej.final_size(ej.SIR(population=1, beta=r0, gamma=1, initial={"I": 0.01, "R": coverage}))["S"]

    def herd_effect(coverage):
        return (spared(coverage) - spared(0.0)) / coverage

    best = ej.minimize(lambda coverage: -herd_effect(coverage), {"coverage": (0.01, 0.99)}, seed=seed, progress=False)
    return best.params["coverage"], None


REFERENCES = {
    "Miclo et al.: least control": (miclo, 2.338063, 0.02),
    "Morris et al.: lowest peak": (morris, 0.138306, 0.02),
    "Britton and Leskelä: infections": (britton, 0.598483, 0.01),
    "Ketcheson: left susceptible": (ketcheson, 0.321983, 0.02),
    "Duijzer et al.: coverage at R0 2": (functools.partial(duijzer, 2.0), 0.41337, 0.01),
    "Duijzer et al.: coverage at R0 3": (functools.partial(duijzer, 3.0), 0.61928, 0.01),
    "Duijzer et al.: coverage at R0 5": (functools.partial(duijzer, 5.0), 0.77462, 0.01),
}


def reference_problems():
    heading("Published optima, the worst of five seeds")
    rows = []
    for name, (solve, published, _) in REFERENCES.items():
        values, excesses = zip(*map(solve, SEEDS), strict=True)
        worst = max(values, key=lambda value: abs(value - published))
        beyond = "" if excesses[0] is None else max(excesses)
        rows.append([name, f"{published}", f"{worst:.6f}", abs(worst / published - 1), beyond])
    table(["Problem", "Published", "Found", "Error", "Limit exceeded by"], rows)
    for name, _, _, error, _ in rows:
        target(f"{name}, error", error, most=REFERENCES[name][2])


def rk4_day(S, I, beta, gamma):
    """The peers' model. It serves floats, NumPy arrays and CasADi's symbols."""
    a1 = beta * S * I
    b1 = a1 - gamma * I
    a2 = beta * (S - a1 / 2) * (I + b1 / 2)
    b2 = a2 - gamma * (I + b1 / 2)
    a3 = beta * (S - a2 / 2) * (I + b2 / 2)
    b3 = a3 - gamma * (I + b2 / 2)
    a4 = beta * (S - a3) * (I + b3)
    b4 = a4 - gamma * (I + b3)
    return S - (a1 + 2 * a2 + 2 * a3 + a4) / 6, I + (b1 + 2 * b2 + 2 * b3 + b4) / 6


def prevalences(cuts, beta, gamma):
    S, I = 0.99, 0.01
    for day in range(DAYS):
        S, I = rk4_day(S, I, beta * (1 - cuts[day * len(cuts) // DAYS]), gamma)
        yield I


def by_odeint(cuts):
    """The same model as SciPy's users write it."""

    def change(state, _, beta):
        new = beta * state[0] * state[1]
        return -new, new - 0.25 * state[1]

    state = (0.99, 0.01)
    for cut in cuts:
        state = scipy.integrate.odeint(change, state, (0, 1), args=(0.5 * (1 - cut),))[1]
        yield state[1]


def slsqp(pieces, limits):
    """From one fair guess, with constraints of order 1. Only the constraints' derivatives are finite differences."""
    result = scipy.optimize.minimize(
        lambda cut: cut.mean() * DAYS,
        np.full(pieces, GUESS),
        jac=lambda cut: np.full(pieces, DAYS / pieces),
        method="SLSQP",
        bounds=[(0, 1)] * pieces,
        constraints={"type": "ineq", "fun": lambda cut: -np.ravel(limits(cut)) / CAP},
        options={"maxiter": 500},
    )
    return result.fun


class Ipopt:
    """Multiple shooting, in which the states are variables too. It is built at the first call."""

    def __init__(self, pieces, beta, gamma):
        self.pieces, self.beta, self.gamma = pieces, np.atleast_1d(beta), np.atleast_1d(gamma)

    @functools.cached_property
    def solve(self):
        import casadi

        draws = self.beta.size
        cut = casadi.MX.sym("cut", self.pieces)
        S, I = (casadi.MX.sym(name, draws, DAYS) for name in "SI")
        before = [casadi.horzcat(np.full(draws, first), state[:, :-1]) for first, state in ((0.99, S), (0.01, I))]
        beta = casadi.DM(self.beta) @ (1 - cut[(np.arange(DAYS) * self.pieces // DAYS).tolist()]).T
        after = rk4_day(*before, beta, casadi.DM(np.outer(self.gamma, np.ones(DAYS))))
        problem = {
            "x": casadi.veccat(cut, S, I),
            "f": casadi.sum1(cut) * DAYS / self.pieces,
            "g": casadi.veccat(after[0] - S, after[1] - I),
        }
        ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_wall_time": IPOPT_SECONDS}
        self.solver = casadi.nlpsol(
            "plan", "ipopt", problem, {"print_time": False, "expand": draws == 1, "ipopt": ipopt}
        )

        states = [(0.99, 0.01)]
        for _ in range(DAYS):
            states.append(rk4_day(*states[-1], self.beta * (1 - GUESS), self.gamma))
        guess = np.append(np.full(self.pieces, GUESS), np.swapaxes(states[1:], 0, 1))
        upper = np.append(np.ones(self.pieces + draws * DAYS), np.full(draws * DAYS, CAP))
        return functools.partial(self.solver, x0=guess, lbg=0, ubg=0, lbx=0, ubx=upper)

    def __call__(self):
        value = float(self.solve()["f"])
        return value if self.solver.stats()["success"] else np.nan


def beside_peers(title, ours, pieces, beta, gamma, rounds):
    """Each peer's warm time over ours. `ours` is the first call's seconds, and the function."""
    heading(title)
    compiled = jax.jit(jax.vmap(excess, (None, 0, 0)) if np.ndim(beta) else excess)
    contenders = {
        "ej.minimize": ours[1],
        "SLSQP, hand-written RK4": lambda: slsqp(
            pieces, lambda cut: np.array(list(prevalences(cut.tolist(), beta, gamma))) - CAP
        ),
        "SLSQP, compiled epijax model": lambda: slsqp(pieces, lambda cut: np.asarray(compiled(cut, beta, gamma))),
    }
    if not np.ndim(beta):
        contenders["SLSQP, odeint"] = lambda: slsqp(pieces, lambda cut: np.array(list(by_odeint(cut))) - CAP)
    if HAS_CASADI:
        contenders["CasADi, multiple shooting"] = Ipopt(pieces, beta, gamma)
    results = race(contenders, rounds)
    results["ej.minimize"] = (ours[0], *results["ej.minimize"][1:])
    _, warm, optimum = results["ej.minimize"]
    rows = [[name, *timings, f"{value:.6f}", timings[1] / warm] for name, (*timings, value) in results.items()]
    table(["Method", "Cold, s", "Warm, s", "Optimum", "Warm / ours"], rows)
    for name, (*_, value) in results.items():
        if np.isnan(value):
            print(f"{name} had not finished in {IPOPT_SECONDS:g} s, so its times are lower bounds.")
            continue
        require(abs(value / optimum - 1) < 1e-3, f"{name} found {value}, and ej.minimize {optimum}")
    if not HAS_CASADI:
        print("CasADi is skipped, as it is not installed.")
    return {name: ratio for name, *_, ratio in rows[1:]}


def slsqp_targets(ratios):
    for name in filter(lambda name: name.startswith("SLSQP"), ratios):
        target(f"warm speed over {name}", ratios[name], least=10)


def daily_control():
    def ours():
        return least_control(DAYS).value

    slsqp_targets(beside_peers("100 daily controls, 100 constraints", (timed(ours)[0], ours), DAYS, 0.5, 0.25, 3))


def posterior_draws():
    def build(beta, gamma):
        return ej.SIR(population=20_000, beta=beta, gamma=gamma, initial={"I": 20})

    cases = np.random.default_rng(0).poisson(np.diff(ej.simulate(build(0.5, 0.25), 14)["cases"]))
    observed = ej.Observation("cases", pd.Series(cases, np.arange(1, 15)), increments=True, noise=ej.Poisson())
    priors = {"beta": dist.LogNormal(np.log(0.5), 0.3), "gamma": dist.LogNormal(np.log(0.25), 0.2)}
    posterior = ej.infer(ej.Problem(build, priors, [observed]), chains=2, warmup=500, draws=1000, progress=False)

    def ours():
        return least_control(20, over=posterior, draws=200, probability=1)

    cold, plan = timed(ours)
    beta, gamma = (posterior.samples[name].ravel()[plan.seen] for name in ("beta", "gamma"))
    title = "20 controls, 200 posterior draws, 20,000 constraints"
    ratios = beside_peers(title, (cold, lambda: ours().value), 20, beta, gamma, 1)
    slsqp_targets(ratios)
    for name in filter(lambda name: name.startswith("CasADi"), ratios):
        target(f"warm speed over {name}", ratios[name], least=1)


def allocation():
    heading("Allocation among three towns, beside a grid of steps of 250 doses")
    people = np.array([10_000.0, 20_000.0, 40_000.0])

    def towns(doses):
        return ej.SIR(population=people, beta=2 * np.eye(3), gamma=1, initial={"I": people / 1000, "R": doses})

    infections = jax.jit(jax.vmap(lambda doses: ej.final_size(towns(doses), throw=False)["infections"].sum()))
    budgets = np.arange(2000.0, 32_000, 3000)
    pairs = np.array(list(itertools.product(np.arange(0, 10_000, 250), np.arange(0, 20_000, 250))))
    grids = [np.column_stack([pairs, budget - pairs.sum(axis=1)]) for budget in budgets]
    brute = np.array([np.nanmin(infections(grid)) for grid in grids])
    ratios = np.array([ej.allocate(towns(0.0), budgets, seed=seed).value / brute for seed in SEEDS])
    table(
        ["Budgets", "Seeds", "Least ours / grid", "Most"],
        [[budgets.size, len(SEEDS), *(f"{r:.6f}" for r in (ratios.min(), ratios.max()))]],
    )
    target("infections over the grid's least", ratios.max(), most=1 + 1e-9)


if __name__ == "__main__":
    daily_control()  # The timings come first, so that cold is cold.
    posterior_draws()
    reference_problems()
    allocation()
