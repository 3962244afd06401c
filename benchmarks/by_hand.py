"""Under a user's own jit, vmap and grad, beside the JAX that a careful user would write for this one model.

The model is an SEIR in groups that all mix, with daily output. The peer scales the product with the contact matrix and
never the matrix, has no running totals and checks nothing. Its fixed steps are a scan of RK4. Its adaptive ones are
diffeqsolve's, at the loosest tolerance that is as accurate as epijax's default.

Arguments choose among the cells, as in `by_hand.py 1000 seasonal fixed`.
"""

import itertools
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import heading, race, require, table, target, timed

import epijax as ej

DAYS, DT, SIGMA, SIZE, JUMPS = 100, 0.5, 0.3, 1e5, np.array([30.0, 60.0])
SHAPES = {"4": (), "64": (16,), "1000": (250,), "20000": (250, 20)}
BATCHES = {"4": 4096, "64": 512, "1000": 16, "20000": 2}
RATES = ("constant", "stepped", "seasonal", "neural")
TASKS = ("run", "vmap", "few", "many")
STEPS = ("fixed", "adaptive")
TOLERANCES = (1e-5, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 3e-9, 1e-9, 1e-10)


def parameters(shape):
    """Three numbers, and all the arrays."""
    rng = np.random.default_rng(0)
    network = eqx.nn.MLP("scalar", "scalar", 16, 2, jnp.tanh, jax.nn.softplus, key=jax.random.key(0))
    arrays = {
        "contacts": [rng.uniform(0, 2 / size, (size, size)) for size in shape],
        "recovery": rng.uniform(0.9, 1.1, shape),
        "levels": np.array([1, 0.5, 0.8]),
        "layers": [(layer.weight, layer.bias) for layer in network.layers],
    }
    return jax.device_put(({"q": np.array(0.6), "gamma": np.array(0.2), "seeds": np.array(10.0)}, arrays))


def factor(rate, arrays, t):
    if rate == "seasonal":
        return 1 + 0.2 * jnp.cos(2 * jnp.pi * t / 365)
    x = jnp.reshape(t / DAYS, 1)
    for weight, bias in arrays["layers"][:-1]:
        x = jnp.tanh(weight @ x + bias)
    weight, bias = arrays["layers"][-1]
    return 0.3 + jax.nn.softplus(weight @ x + bias)[0]


def with_epijax(shape, rate, dt, few, arrays, days=DAYS):
    def changing(matrix):
        if rate == "constant":
            return few["q"] * matrix
        if rate == "stepped":
            return ej.Step(JUMPS, few["q"] * arrays["levels"]) * matrix
        return lambda t: few["q"] * factor(rate, arrays, t) * matrix

    first, *others = arrays["contacts"] or [1.0]
    groups = dict(zip(("region", "age"), map(range, shape), strict=True)) if others else None
    beta = {"region": changing(first), "age": others[0]} if others else changing(first)
    rates = {"beta": beta, "sigma": SIGMA, "gamma": few["gamma"] * arrays["recovery"]}
    model = ej.SEIR(population=np.full(shape, SIZE), groups=groups, initial={"I": few["seeds"]}, **rates)
    return ej.simulate(model, days, dt=dt)["I"]


def by_hand(shape, rate, rtol, few, arrays):
    gamma = few["gamma"] * arrays["recovery"]

    def field(t, y, day):
        S, E, I, _ = y
        mixed = I / SIZE
        mixed = arrays["contacts"][0] @ mixed if shape else mixed
        mixed = mixed @ arrays["contacts"][1].T if len(shape) > 1 else mixed
        if rate == "stepped":
            mixed *= arrays["levels"][jnp.sum((t if day is None else day) >= JUMPS)]
        elif rate != "constant":
            mixed *= factor(rate, arrays, t)
        new = few["q"] * mixed * S
        return jnp.stack([-new, new - SIGMA * E, SIGMA * E - gamma * I, gamma * I])

    zero = jnp.zeros(shape)
    start = jnp.stack([zero + SIZE - few["seeds"], zero, zero + few["seeds"], zero])
    if rtol is not None:
        control = diffrax.PIDController(rtol, rtol, jump_ts=JUMPS if rate == "stepped" else None)
        saveat = diffrax.SaveAt(ts=np.arange(DAYS + 1.0), fn=lambda t, y, _: y[2])
        options = {"saveat": saveat, "stepsize_controller": control}
        return diffrax.diffeqsolve(diffrax.ODETerm(field), diffrax.Tsit5(), 0, DAYS, None, start, **options).ys

    def step(y, t):
        k1 = field(t, y, t)
        k2 = field(t + DT / 2, y + DT / 2 * k1, t)
        k3 = field(t + DT / 2, y + DT / 2 * k2, t)
        k4 = field(t + DT, y + DT * k3, t)
        y += DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return y, y[2]

    rows = jax.lax.scan(step, start, np.arange(0, DAYS, DT))[1]
    return jnp.concatenate([start[2][None], rows[round(1 / DT) - 1 :: round(1 / DT)]])


def as_task(task, solve, few, arrays, batch):
    def loss(few, arrays):
        return jnp.log(solve(few, arrays)).mean()

    if task == "vmap":
        peaks = jax.jit(jax.vmap(lambda q, arrays: solve(few | {"q": q}, arrays).max(), (0, None)))
        points = jnp.linspace(0.3, 0.9, batch)
        return lambda: peaks(points, arrays)
    fn = jax.jit({"run": solve, "few": jax.grad(loss), "many": jax.grad(loss, (0, 1))}[task])
    return lambda: fn(few, arrays)


def equal_tolerance(shape, rate, few, arrays):
    """The peer's loosest tolerance at which its error is no more than ours."""
    peer = jax.jit(lambda rtol: by_hand(shape, rate, rtol, few, arrays))
    truth = peer(1e-13)
    ours = np.abs(jax.jit(lambda *args: with_epijax(shape, rate, None, *args))(few, arrays) / truth - 1).max()
    return next((rtol for rtol in TOLERANCES if np.abs(peer(rtol) / truth - 1).max() <= ours), TOLERANCES[-1])


def row_of(size, rate, steps, tasks):
    shape = SHAPES[size]
    few, arrays = parameters(shape)
    dt, rtol = (DT, None) if steps == "fixed" else (None, equal_tolerance(shape, rate, few, arrays))
    solvers = (lambda *args: with_epijax(shape, rate, dt, *args), lambda *args: by_hand(shape, rate, rtol, *args))
    ratios = []
    for task in tasks:
        ours, theirs = (as_task(task, solve, few, arrays, BATCHES[size]) for solve in solvers)
        (cold, result), (their_cold, expected) = timed(ours), timed(theirs)
        pairs = zip(jax.tree.leaves(result), jax.tree.leaves(expected), strict=True)
        require(all(np.abs(a - b).max() <= 1e-4 * np.abs(b).max() for a, b in pairs), f"{size} {rate} {task} differs")
        rounds = int(np.clip(0.3 / timed(theirs)[0], 3, 101))
        (_, warm, _), (_, their_warm, _) = race({"ours": ours, "theirs": theirs}, rounds).values()
        ratios.append(warm / their_warm)
        print(
            size,
            rate,
            steps,
            task,
            f"{1e3 * warm:.3g} / {1e3 * their_warm:.3g} ms = {ratios[-1]:.2f};",
            f"cold {cold:.1f} / {their_cold:.1f} s",
            file=sys.stderr,
        )
    jax.clear_caches()
    return ratios


def megabytes_for_a_century(size, rate):
    """What XLA sets aside for a gradient in everything, with yearly output."""

    def loss(few, arrays):
        return with_epijax(SHAPES[size], rate, DT, few, arrays, 365.0 * np.arange(101)).sum()

    compiled = jax.jit(jax.grad(loss, (0, 1))).lower(*parameters(SHAPES[size])).compile()
    return compiled.memory_analysis().temp_size_in_bytes / 1e6


def main(words):
    sizes, rates, tasks, steps = (
        [each for each in own if each in words] or own for own in (SHAPES, RATES, TASKS, STEPS)
    )
    heading("Warm time over that of JAX by hand")
    rows = [
        (size, rate, kind, *row_of(size, rate, kind, tasks))
        for kind, size, rate in itertools.product(steps, sizes, rates)
    ]
    table(["states", "rates", "steps", *tasks], rows)
    ratios = np.array([row[3:] for row in rows])
    target("the worst cell", ratios.max(), most=1.2)
    target("the geometric mean", np.exp(np.log(ratios).mean()), most=0.6)
    if "fixed" in steps and "many" in tasks:
        target(
            "MB for a gradient through 100 years",
            max(megabytes_for_a_century(size, rates[-1]) for size in sizes),
            most=1000,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
