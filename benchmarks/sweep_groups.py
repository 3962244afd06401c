"""A 16-group SEIRD sweep with the UK contact matrix, beside vmap(diffeqsolve) and SciPy at equal accuracy.

Each method gets the loosest of its settings that keeps the deaths and the peak within 1e-5 relative of a tight
solve, on a sample of the points. SciPy is timed on that sample and scaled.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import data_file, heading, race, table, target
from scipy.integrate import solve_ivp

import epijax as ej

ACCURACY, DAYS, CHUNK = 1e-5, 200, 128
population = pd.read_csv(data_file("uk_population_16.csv"))["population"].to_numpy(float)
contacts = ej.read_contacts(data_file("uk_prem_2021_all.csv")).to_numpy()
mu, seeds = np.geomspace(1e-6, 0.02, 16), np.full(16, 10.0)
grid = {"q": np.linspace(0.02, 0.05, 32), "sigma": np.linspace(0.2, 0.5, 16), "gamma": np.linspace(0.12, 0.25, 16)}
points = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(-1, 3)
sample = np.random.default_rng(0).choice(len(points), CHUNK, replace=False)


def outcome(dt):
    def at(q, sigma, gamma):
        model = ej.SEIRD(
            population=population, beta=q * contacts, sigma=sigma, gamma=gamma, mu=mu, initial={"I": seeds}
        )
        run = ej.simulate(model, DAYS, dt=dt)
        return {"deaths": run["D"][-1].sum(), "peak": run["I"].sum(axis=1).max()}

    return at


def with_epijax(dt):
    return lambda: ej.sweep(outcome(dt), grid, progress=False).to_dataframe()[["deaths", "peak"]].to_numpy()


def field(xp, y, q, sigma, gamma):
    S, E, I, _ = y
    new = q * S * (contacts @ (I / population))
    return xp.stack([-new, new - sigma * E, sigma * E - (gamma + mu) * I, mu * I])


START = np.stack([population - seeds, 0 * seeds, seeds, 0 * seeds])


def with_diffeqsolve(rtol):
    def solve(point):
        totals = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(jnp, y, *point)),
            diffrax.Tsit5(),
            0,
            DAYS,
            None,
            jnp.array(START),
            saveat=diffrax.SaveAt(ts=np.arange(DAYS + 1.0), fn=lambda t, y, _: y[2:].sum(axis=1)),
            stepsize_controller=diffrax.PIDController(rtol, rtol),
        ).ys
        return jnp.array([totals[-1, 1], totals[:, 0].max()])

    batch = jax.jit(jax.vmap(solve))
    return lambda points=points: np.concatenate([batch(chunk) for chunk in points.reshape(-1, CHUNK, 3)])


def with_scipy(rtol):
    def solve(point):
        def flat(t, y):
            return field(np, y.reshape(4, 16), *point).ravel()

        y = solve_ivp(flat, (0, DAYS), START.ravel(), "DOP853", np.arange(DAYS + 1), rtol=rtol, atol=rtol).y
        return y[48:, -1].sum(), y[32:48].sum(axis=0).max()

    return lambda: np.array([solve(point) for point in points[sample]])


def main():
    heading(f"16-group SEIRD, {DAYS} days: {len(points):,} points")
    truth = with_scipy(1e-12)()

    def error(result):
        return float(np.abs((result[sample] if len(result) > CHUNK else result) / truth - 1).max())

    def loosest(run, settings):
        return next(setting for setting in settings if error(run(setting)) < ACCURACY)

    tolerances = [1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8]
    dt = loosest(lambda dt: with_epijax(dt)(), [0.5, 1 / 3, 0.25, 0.125])
    diffrax_rtol = loosest(lambda rtol: with_diffeqsolve(rtol)(points[sample]), tolerances)
    scipy_rtol = loosest(lambda rtol: with_scipy(rtol)(), tolerances)
    contenders = {
        f"ej.sweep, dt={dt:.3g}": with_epijax(dt),
        f"vmap(diffeqsolve), rtol={diffrax_rtol:g}": with_diffeqsolve(diffrax_rtol),
        f"SciPy DOP853, rtol={scipy_rtol:g}": with_scipy(scipy_rtol),
    }
    results = {
        name: (warm * len(points) / len(result), result) for name, (_, warm, result) in race(contenders, 3).items()
    }
    ours = next(iter(results.values()))[0]
    rows = [(name, warm, warm / ours, error(result)) for name, (warm, result) in results.items()]
    table(["method", "warm s", "warm / ours", "largest error"], rows)
    target("times vmap(diffeqsolve)", rows[1][2], least=15)


if __name__ == "__main__":
    main()
