"""What a script waits for: the import, then a two-group SEIRD run and its gradient, beside hand-written JAX.

Each contender runs in fresh processes, so that nothing is compiled. The peers are diffeqsolve at epijax's default
tolerances, and a scan of RK4 over one stacked array. Both return what the loss needs and check nothing.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time

DAYS, DT, ROUNDS = 100, 0.5, 3
N, CONTACTS, POINT = (6e5, 4e5), ((1.0, 0.3), (0.4, 0.7)), (0.5, 0.3, 0.2)


def with_epijax(dt):
    import numpy as np

    import epijax as ej

    def deaths(p):
        rates = {"beta": p[0] * np.array(CONTACTS), "sigma": p[1], "gamma": p[2], "mu": 0.01}
        return ej.simulate(ej.SEIRD(population=N, initial={"I": 10}, **rates), DAYS, dt=dt)["D"].sum()

    return deaths


def by_hand(dt):
    if dt is None:
        import diffrax
    import jax
    import jax.numpy as jnp
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    start = np.array([np.subtract(N, 10), [0, 0], [10, 10], [0, 0]])

    def field(t, y, p):
        S, E, I, _ = y
        new = p[0] * S * (np.array(CONTACTS) @ (I / np.array(N)))
        return jnp.stack([-new, new - p[1] * E, p[1] * E - (p[2] + 0.01) * I, 0.01 * I])

    def adaptive(p):
        saveat, control = diffrax.SaveAt(ts=np.arange(DAYS + 1.0)), diffrax.PIDController(1e-8, 1e-10)
        options = {"saveat": saveat, "stepsize_controller": control}
        return diffrax.diffeqsolve(diffrax.ODETerm(field), diffrax.Tsit5(), 0, DAYS, 0.01, start, p, **options).ys

    def fixed(p):
        def step(y, _):
            a = field(0, y, p)
            b = field(0, y + dt / 2 * a, p)
            c = field(0, y + dt / 2 * b, p)
            y += dt / 6 * (a + 2 * (b + c) + field(0, y + dt * c, p))
            return y, y

        return jax.lax.scan(step, start, length=round(DAYS / dt))[1][round(1 / dt) - 1 :: round(1 / dt)]

    return lambda p: (fixed if dt else adaptive)(p)[:, 3].sum()


def measure(who, steps):
    """The seconds of the imports, and of the value's and the gradient's first and later calls; and the gradient."""
    started = time.perf_counter()
    loss = {"epijax": with_epijax, "by hand": by_hand}[who](DT if steps == "fixed" else None)
    seconds = [time.perf_counter() - started]

    import jax
    import numpy as np

    for fn in (jax.jit(loss), jax.jit(jax.grad(loss))):
        calls = []
        for _ in range(50):
            started = time.perf_counter()
            result = np.asarray(fn(np.array(POINT)))
            calls.append(time.perf_counter() - started)
        seconds += [calls[0], 1000 * statistics.median(calls)]
    print(json.dumps([*seconds, *result]))


def main():
    import numpy as np
    from common import heading, require, table, target

    def run(*case, **settings):
        return json.loads(subprocess.check_output([sys.executable, __file__, *case], env=os.environ | settings))

    heading(f"First calls: the median of {ROUNDS} processes")
    cases = [(who, steps) for steps in ("adaptive", "fixed") for who in ("epijax", "by hand")]
    medians = np.median([[run(*case) for case in cases] for _ in range(ROUNDS)], axis=0)
    require(np.allclose(medians[:, 5:], medians[0, 5:], rtol=1e-4), "the gradients differ")
    rows = [(", ".join(case), *row[:5].tolist()) for case, row in zip(cases, medians, strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        cache = {"XDG_CACHE_HOME": folder, "EPIJAX_CACHE": "on"}
        cache |= {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05"}
        for case in cases[::2]:
            _, again = (run(*case, **cache) for _ in range(2))
            rows.append((", ".join(case) + ", cached on disk (one process)", *again[:5]))
    table(["method", "import s", "value, cold s", "warm ms", "gradient, cold s", "warm ms"], rows)
    target("a first fixed-step value, over hand-written RK4's", medians[2, 1] / medians[3, 1], most=1.3)
    target("a first gradient", medians[2, 3] / medians[3, 3], most=1.3)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
