"""A year of SEIR in places that are linked by commuting, beside RK4 in NumPy with scipy.sparse.

The places lie on a map. Each sends commuters to 20: its nearest, itself among them, and one of a few large cities.
Each size runs in its own process, so that its peak memory can be read.
"""

import json
import resource
import subprocess
import sys

import numpy as np
from common import heading, race, require, table, target
from scipy import sparse, spatial

import epijax as ej

LINKS, DAYS, DT, SIGMA, GAMMA = 20, 365, 0.25, 0.3, 0.2


def country(size):
    rng = np.random.default_rng(0)
    points, population = rng.random((size, 2)), 10 ** rng.normal(4.4, 0.6, size)
    nearest = spatial.KDTree(points).query(points, LINKS - 1)[1]
    cities = rng.choice(np.argsort(population)[-size // 100 :], size)
    shares = np.column_stack([np.full(size, 0.7), 0.3 * rng.dirichlet(np.ones(LINKS - 1), size)])
    columns = np.column_stack([nearest, cities]).ravel()
    mobility = sparse.csr_array((shares.ravel(), (np.repeat(np.arange(size), LINKS), columns)), (size, size))
    return population, mobility, rng.uniform(0.3, 0.6, size), 10.0 * (np.arange(size) == population.argmax())


def with_numpy(population, mobility, beta, seeds):
    visits = mobility.T.tocsr()
    strength = beta / (visits @ population)

    def field(y):
        S, E, I, _ = y
        new = S * (mobility @ (strength * (visits @ I)))
        return np.array([-new, new - SIGMA * E, SIGMA * E - GAMMA * I, GAMMA * I])

    y = np.array([population - seeds, 0 * seeds, seeds, 0 * seeds])
    days = [y]
    for step in range(round(DAYS / DT)):
        a = field(y)
        b = field(y + DT / 2 * a)
        c = field(y + DT / 2 * b)
        y = y + DT / 6 * (a + 2 * (b + c) + field(y + DT * c))
        if (step + 1) * DT % 1 == 0:
            days.append(y)
    return np.array(days)[:, 3]


def measure(size):
    population, mobility, beta, seeds = data = country(size)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    model = ej.SEIR(population=population, beta=beta, mobility=mobility, sigma=SIGMA, gamma=GAMMA, initial={"I": seeds})
    ours = {
        "simulate": lambda: ej.simulate(model, DAYS, dt=DT)["R"],
        "adaptive": lambda: ej.simulate(model, DAYS)["R"],
        "r0": lambda: ej.r0(model),
        "final_size": lambda: ej.final_size(model)["R"],
    }
    results = race(ours | {"NumPy": lambda: with_numpy(*data)}, rounds=3)
    require(np.allclose(results["simulate"][2], results["NumPy"][2], rtol=1e-9), "the runs differ")
    require(np.allclose(results["final_size"][2], results["NumPy"][2][-1], rtol=1e-4), "the final sizes differ")
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print(json.dumps([{name: times for name, (*times, _) in results.items()}, megabytes]))


def main():
    heading(f"SEIR for {DAYS} days, with {LINKS} links a place")
    sizes = (3100, 31_000)
    (few, little), (many, much) = (
        json.loads(subprocess.check_output([sys.executable, __file__, str(n)])) for n in sizes
    )
    rows = [(name, *few[name], *many[name], many[name][1] / few[name][1]) for name in few]
    table(["method", "3,100: cold s", "warm s", "31,000: cold s", "warm s", "warm ratio"], rows)
    print(f"Peak memory above that of the imports, the peer's included: {little:.0f} MB and {much:.0f} MB.")
    target("NumPy's time over ours, warm", few["NumPy"][1] / few["simulate"][1], least=1)
    for name in ("r0", "final_size"):
        target(f"{name} over the simulation", few[name][1] / few["simulate"][1], most=1)
    target("time at ten times the links", many["simulate"][1] / few["simulate"][1], most=15)
    target("memory at ten times the links", much / little, most=15)


if __name__ == "__main__":
    measure(int(sys.argv[1])) if sys.argv[1:] else main()
