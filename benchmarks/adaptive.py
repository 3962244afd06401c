"""One adaptive run and its gradient, beside `diffeqsolve` written by hand, at equal accuracy.

The model is an SEIR whose groups all mix, with daily output for 200 days. The peer has no running totals and checks
nothing. It gets the loosest tolerance at which the infectious are as accurate as ours, judged by SciPy.
"""

import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import heading, race, require, table, target
from scipy.integrate import solve_ivp

import epijax as ej

DAYS, SIGMA, GAMMA, PEOPLE, SEEDS = 200, 0.3, 0.2, 1e5, 10.0
GROUPS = (1, 4, 16, 100, 500)
INPUTS = (1, 1000)
TOLERANCES = 1e-8 / 1.5 ** np.arange(20)


def field(xp, y, beta):
    S, E, I, _ = y
    new = S * (beta @ (I / PEOPLE))
    return xp.stack([-new, new - SIGMA * E, SIGMA * E - GAMMA * I, GAMMA * I])


def start(groups):
    return np.array([PEOPLE - SEEDS, 0, SEEDS, 0])[:, None] * np.ones(groups)


def with_epijax(beta):
    model = ej.SEIR(population=np.full(len(beta), PEOPLE), beta=beta, sigma=SIGMA, gamma=GAMMA, initial={"I": SEEDS})
    return ej.simulate(model, DAYS)["I"]


def by_hand(beta, rtol):
    term = diffrax.ODETerm(lambda t, y, beta: field(jnp, y, beta))
    options = {
        "saveat": diffrax.SaveAt(ts=np.arange(DAYS + 1.0)),
        "stepsize_controller": diffrax.PIDController(rtol, rtol / 100),
    }
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, DAYS, None, start(len(beta)), beta, **options).ys[:, 2]


def with_scipy(beta):
    def flat(t, y):
        return field(np, y.reshape(4, -1), beta).ravel()

    solution = solve_ivp(
        flat, (0, DAYS), start(len(beta)).ravel(), "DOP853", np.arange(DAYS + 1), rtol=3e-14, atol=1e-20
    )
    return solution.y.reshape(4, len(beta), -1)[2].T


def gradient_of(run):
    def loss(factors, contacts):
        spread = jnp.resize(factors, contacts.shape) if factors.size <= contacts.size else factors.mean()
        return jnp.log(run(spread * contacts)).mean()

    return jax.jit(jax.grad(loss))


def compare(name, functions, *arguments):
    rounds = 9 if arguments[-1].size > 1000 else 101
    ours, theirs = race({side: lambda fn=fn: fn(*arguments) for side, fn in enumerate(functions)}, rounds).values()
    require(np.allclose(ours[2], theirs[2], rtol=1e-5, atol=1e-12), f"the results differ for {name}")
    return (4 * len(arguments[-1]), name, 1e3 * ours[1], 1e3 * theirs[1], ours[1] / theirs[1], ours[0], theirs[0])


def rows_for(groups):
    contacts = jnp.asarray(np.random.default_rng(0).random((groups, groups)) / groups)
    truth = with_scipy(np.asarray(contacts))

    def error(result):
        return np.abs(result / truth - 1).max()

    ours, tried = error(with_epijax(contacts)), jax.jit(by_hand)
    rtol = float(next(rtol for rtol in TOLERANCES if error(tried(contacts, rtol)) <= ours))
    runs = (lambda beta: with_epijax(beta), lambda beta: by_hand(beta, rtol))
    jax.clear_caches()
    yield compare("a run", map(jax.jit, runs), contacts)
    for inputs in INPUTS:
        jax.clear_caches()
        yield compare(f"a gradient in {inputs}", map(gradient_of, runs), jnp.ones(inputs), contacts)


def main():
    heading("Adaptive steps beside diffeqsolve by hand")
    rows = [row for groups in map(int, sys.argv[1:] or GROUPS) for row in rows_for(groups)]
    table(["states", "what", "epijax, ms", "by hand, ms", "ratio", "epijax, cold s", "by hand, cold s"], rows)
    target("the worst ratio", max(row[4] for row in rows), most=1.2)


if __name__ == "__main__":
    main()
