"""A million two-group final sizes through ej.sweep, beside vmapped optimistix.Newton and a loop of scipy.optimize.root.

The peers solve the same equation from the same start. SciPy is timed on a sample of the points and scaled.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from common import heading, race, require, table, target
from scipy.optimize import root

import epijax as ej

N, SEEDS, GAMMA, MU = np.array([1e5, 1e5]), np.array([50.0, 0]), 0.2, 0.05
grid = {"a": np.linspace(0.05, 1, 1000), "b": np.linspace(0.05, 1, 1000)}
points = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(-1, 2)
sample = np.random.default_rng(0).choice(len(points), 5000, replace=False)


def remaining(a, b):
    model = ej.SIRD(population=N, beta=[[a, 0.1], [0.1, b]], gamma=GAMMA, mu=MU, initial={"I": SEEDS}, mixing="alive")
    return ej.final_size(model)["S"]


def hazard_map(xp, x, point):
    days = (SEEDS - (N - SEEDS) * xp.expm1(-x)) / (GAMMA + MU)
    pressure = -xp.log1p(-MU * days / N) / MU
    return point * pressure + 0.1 * pressure[::-1]


@jax.jit
def with_optimistix(points):
    def solve(point):
        start, solver = hazard_map(jnp, jnp.full(2, jnp.inf), point), optimistix.Newton(rtol=1e-9, atol=1e-12)
        x = optimistix.root_find(lambda x, _: x - hazard_map(jnp, x, point), solver, start, throw=False).value
        return (N - SEEDS) * jnp.exp(-x)

    return jax.lax.map(solve, points, batch_size=4000)


def with_scipy():
    def solve(point):
        return root(lambda x: x - hazard_map(np, x, point), hazard_map(np, np.full(2, np.inf), point), tol=1e-11).x

    return (N - SEEDS) * np.exp(-np.array([solve(point) for point in points[sample]]))


def growth():
    rows = []
    for groups, count in {2: 1_000_000, 16: 20_000, 100: 1000, 1000: 8}.items():
        contacts = np.random.default_rng(0).uniform(0, 2 / groups, (groups, groups))

        def total(q, groups=groups, contacts=contacts):
            model = ej.SIR(population=np.full(groups, 1e5), beta=q * contacts, gamma=0.2, initial={"I": 10})
            return ej.final_size(model)["infections"].sum()

        axis = {"q": np.linspace(0.1, 1, count)}
        cold, warm, _ = race({"": lambda total=total, axis=axis: ej.sweep(total, axis, progress=False)}, 3)[""]
        rows.append((groups, count, cold, 1e6 * warm / count))
    table(["groups", "solves", "cold s", "warm µs a solve"], rows)


def main():
    heading("A million two-group final sizes")
    results = race(
        {
            "ej.sweep": lambda: ej.sweep(remaining, grid, progress=False)["value"].to_numpy().reshape(-1, 2),
            "vmapped optimistix.Newton": lambda: with_optimistix(points),
            "scipy.optimize.root": with_scipy,
        },
        rounds=3,
    )
    _, ours, answer = results["ej.sweep"]
    rows = []
    for name, (cold, warm, result) in results.items():
        scale = len(points) / len(result)
        gap = float(np.abs(result / (answer[sample] if scale > 1 else answer) - 1).max())
        require(gap < 1e-9, f"{name} differs by {gap:.1e}")
        rows.append((name, cold * scale, warm * scale, warm * scale / ours, gap))
    table(["method", "cold s", "warm s", "warm / ours", "largest difference"], rows)
    target("times optimistix.Newton", rows[1][3], least=4)
    target("times scipy.optimize.root", rows[2][3], least=100)
    growth()


if __name__ == "__main__":
    main()
