"""A sweep of SEIRD with adaptive steps, beside fixed ones and vmap(diffeqsolve) at equal accuracy.

diffeqsolve gets the loosest tolerance that is as accurate as epijax's default, on a sample that SciPy solves tightly.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import heading, race, table, target
from scipy.integrate import solve_ivp

import epijax as ej

DAYS, CHUNK, SIGMA, GAMMA, MU = 200, 128, 0.3, 0.2, 0.01
N = np.array([6e5, 4e5])
CONTACTS = np.array([[1.0, 0.3], [0.4, 0.7]])
START = np.array([N - 10, [0, 0], [10, 10], [0, 0], [0, 0]])
points = np.linspace(0.25, 0.8, 8192)
sample = np.arange(0, points.size, points.size // CHUNK)


def outcome(q, **options):
    model = ej.SEIRD(population=N, beta=q * CONTACTS, sigma=SIGMA, gamma=GAMMA, mu=MU, initial={"I": 10})
    run = ej.simulate(model, DAYS, **options)
    return jnp.array([run["D"][-1].sum(), run["I"].sum(axis=1).max()])


def with_sweep(**options):
    return lambda: ej.sweep(lambda q: {"outcome": outcome(q, **options)}, {"q": points}, progress=False)["outcome"].data


def field(xp, y, q):
    S, E, I, _, _ = y
    new = q * S * (CONTACTS @ (I / N))
    return xp.stack([-new, new - SIGMA * E, SIGMA * E - (GAMMA + MU) * I, GAMMA * I, MU * I])


def with_diffeqsolve(rtol):
    def solve(q):
        term = diffrax.ODETerm(lambda t, y, _: field(jnp, y, q))
        saveat = diffrax.SaveAt(ts=np.arange(DAYS + 1.0), fn=lambda t, y, _: y[2::2].sum(axis=1))
        options = {"saveat": saveat, "stepsize_controller": diffrax.PIDController(rtol, rtol)}
        totals = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, DAYS, None, jnp.array(START), **options).ys
        return jnp.array([totals[-1, 1], totals[:, 0].max()])

    batch = jax.jit(jax.vmap(solve))
    return lambda points=points: np.concatenate([batch(chunk) for chunk in points.reshape(-1, CHUNK)])


def with_scipy(q):
    def flat(t, y):
        return field(np, y.reshape(5, 2), q).ravel()

    y = solve_ivp(flat, (0, DAYS), START.ravel(), "DOP853", np.arange(DAYS + 1), rtol=1e-13, atol=1e-13).y
    return y[8:, -1].sum(), y[4:6].sum(axis=0).max()


def main():
    heading(f"Two-group SEIRD, {DAYS} days: {points.size:,} points")
    truth = np.array([with_scipy(q) for q in points[sample]])

    def error(result):
        return float(np.abs((result[sample] if len(result) > CHUNK else result) / truth - 1).max())

    ours = error(with_sweep()())
    tolerances = (1e-8, 3e-9, 1e-9, 3e-10, 1e-10, 3e-11, 1e-11)
    rtol = next(rtol for rtol in tolerances if error(with_diffeqsolve(rtol)(points[sample])) <= ours)
    vmapped = jax.jit(jax.vmap(outcome))
    unfused = jax.jit(jax.vmap(lambda q: outcome(q, adjoint=diffrax.ForwardMode())))
    contenders = {
        "ej.sweep, adaptive": with_sweep(),
        "ej.sweep, dt=0.5": with_sweep(dt=0.5),
        "vmap(ej.simulate), adaptive": lambda: vmapped(points),
        f"vmap(diffeqsolve), rtol={rtol:g}": with_diffeqsolve(rtol),
        "ej.sweep through diffeqsolve, by adjoint=": with_sweep(adjoint=diffrax.ForwardMode()),
        "vmap(ej.simulate) through diffeqsolve": lambda: unfused(points),
    }
    rows = [(name, warm, error(np.asarray(result))) for name, (_, warm, result) in race(contenders, 3).items()]
    table(["method", "warm s", "largest error"], rows)
    target("adaptive over fixed steps", rows[0][1] / rows[1][1], most=10)
    target("vmap(diffeqsolve) over the adaptive sweep", rows[3][1] / rows[0][1], least=5)
    target("the same steps by diffeqsolve, over the fused loop in a sweep", rows[4][1] / rows[0][1], least=2)
    target("and over the fused loop under vmap", rows[5][1] / rows[2][1], least=2)


if __name__ == "__main__":
    main()
