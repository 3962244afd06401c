"""The Spain grid through ej.sweep, beside vmap(diffeqsolve), a Numba loop and a tuned Numba kernel.

Each finds the lowest error, and the count and mean deaths of the points with an error under 0.3.
"""

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from common import heading, race, require, table, target
from spain_problem import POPULATION, grid, observed, reducers, score, weights

import epijax as ej

AXES = tuple(grid().values())
SHAPE = tuple(map(len, AXES))
CHUNK = 7350  # The quickest of the sizes tried, from 350 to 73,500.


def with_epijax():
    out = ej.sweep(score, grid(), reduce=reducers, progress=False)
    return out["best"].outputs["error"], out["good"].count, out["good"].mean


def solve_point(tI, total, R0, I0, alpha, tau):
    beta, tE = R0 / tI, total - tI

    def field(t, y, _):
        S, E, I, _ = y
        new = jnp.where(t < 7, beta, alpha * beta) * S * I / POPULATION
        return -new, new - E / tE, E / tE - I / tI, I / tI

    start = (POPULATION - I0 - beta * tE * I0, beta * tE * I0, I0, 0.0 * I0)
    saveat = diffrax.SaveAt(ts=np.append(np.arange(1.0, 28), 100), fn=lambda t, y, _: y[3])
    deaths = tau * diffrax.diffeqsolve(diffrax.ODETerm(field), diffrax.Euler(), 0, 100, 1, start, saveat=saveat).ys
    return abs(1 - observed / deaths[:27]) @ weights, deaths[-1]


@jax.jit
def solve_chunk(first):
    place = jnp.unravel_index(first + jnp.arange(CHUNK), SHAPE)
    error, deaths = jax.vmap(solve_point)(*(jnp.asarray(axis)[i] for axis, i in zip(AXES, place, strict=True)))
    return jnp.array([error.min(), (error < 0.3).sum(), jnp.where(error < 0.3, deaths, 0).sum()])


def with_diffeqsolve():
    return combine(np.array([solve_chunk(first) for first in range(0, np.prod(SHAPE), CHUNK)]))


def combine(parts):
    return parts[:, 0].min(), int(parts[:, 1].sum()), parts[:, 2].sum() / parts[:, 1].sum()


@numba.njit(parallel=True)
def numba_loop(tIs, totals, R0s, I0s, alphas, taus, observed, weights):
    """One integration a point."""
    parts = np.zeros((tIs.size * totals.size * R0s.size, 3))
    for row in numba.prange(len(parts)):
        tI, R0 = tIs[row // (totals.size * R0s.size)], R0s[row % R0s.size]
        tE = totals[row // R0s.size % totals.size] - tI
        beta, sigma, gamma, lowest, count, total = R0 / tI, 1 / tE, 1 / tI, np.inf, 0, 0.0
        for I0 in I0s:
            for alpha in alphas:
                for tau in taus:
                    E, I, R, error = beta * tE * I0, I0, 0.0, 0.0
                    S = POPULATION - E - I
                    for t in range(100):
                        new = (beta if t < 7 else alpha * beta) / POPULATION * S * I
                        S, E, I, R = S - new, E + new - sigma * E, I + sigma * E - gamma * I, R + gamma * I
                        if t < 27:
                            error += abs(1 - observed[t] / (tau * R)) * weights[t]
                    lowest = min(lowest, error)
                    if error < 0.3:
                        count, total = count + 1, total + tau * R
        parts[row] = lowest, float(count), total
    return parts


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_tuned(tIs, totals, R0s, I0s, alphas, taus, observed, weights):
    """SIMD across I0, with tau sharing each integration and each division."""
    parts, n = np.zeros((tIs.size * totals.size * R0s.size, 3)), I0s.size
    for row in numba.prange(len(parts)):
        tI, R0 = tIs[row // (totals.size * R0s.size)], R0s[row % R0s.size]
        tE = totals[row // R0s.size % totals.size] - tI
        beta, sigma, gamma, lowest, count, total = R0 / tI, 1 / tE, 1 / tI, 1e300, 0, 0.0
        S, E, I, R, error, ratio = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty((27, n))
        for alpha in alphas:
            for k in range(n):
                E[k], I[k], R[k] = beta * tE * I0s[k], I0s[k], 0.0
                S[k] = POPULATION - E[k] - I[k]
            for t in range(100):
                contact = (beta if t < 7 else alpha * beta) / POPULATION
                for k in range(n):
                    new, onsets, ends = contact * S[k] * I[k], sigma * E[k], gamma * I[k]
                    S[k], E[k], I[k], R[k] = S[k] - new, E[k] + new - onsets, I[k] + onsets - ends, R[k] + ends
                if t < 27:
                    for k in range(n):
                        ratio[t, k] = observed[t] / R[k]
            for tau in taus:
                error[:] = 0
                for t in range(27):
                    weight, scale = weights[t], 1 / tau
                    for k in range(n):
                        error[k] += abs(1 - ratio[t, k] * scale) * weight
                for k in range(n):
                    lowest = min(lowest, error[k])
                    if error[k] < 0.3:
                        count, total = count + 1, total + tau * R[k]
        parts[row] = lowest, float(count), total
    return parts


def main():
    heading("The Spain grid: 7,350,000 points")
    results = race(
        {
            "ej.sweep": with_epijax,
            "Numba prange": lambda: combine(numba_loop(*AXES, observed, weights)),
            "tuned Numba": lambda: combine(numba_tuned(*AXES, observed, weights)),
        },
        rounds=9,
    )
    results |= race({"vmap(diffeqsolve)": with_diffeqsolve}, rounds=1)
    _, ours, answer = results["ej.sweep"]
    require(all(np.allclose(result, answer, rtol=1e-9) for *_, result in results.values()), "the answers differ")
    rows = [(name, cold, warm, warm / ours) for name, (cold, warm, _) in results.items()]
    table(["method", "cold s", "warm s", "warm / ours"], rows)
    target("times vmap(diffeqsolve)", results["vmap(diffeqsolve)"][1] / ours, least=25)
    target("times Numba prange", results["Numba prange"][1] / ours, least=3)
    target("slowdown against the tuned kernel", ours / results["tuned Numba"][1], most=2.5)


if __name__ == "__main__":
    main()
