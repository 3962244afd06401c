"""A lockdown date for each of 11 countries: a product of 11 Steps, beside the one Step that equals it."""

import jax
import jax.numpy as jnp
import numpy as np
from common import heading, race, require, table, target

import epijax as ej

DATES = 28 + np.array([16, 18, 18, 17, 22, 11, 24, 14, 40, 20, 24])
COUNT = DATES.size


def by_product(left):
    beta = 1.0
    for country, date in enumerate(DATES):
        beta *= ej.Step([date], [1, jnp.where(np.arange(COUNT) == country, left, 1)])
    return beta


def by_one_step(left):
    dates = np.unique(DATES)
    return ej.Step(dates, jnp.where(np.append(0, dates)[:, None] >= DATES, left, 1))


def gradient_of(lockdown):
    def infections(point):
        beta = jnp.diag(point[0]) * lockdown(point[1])
        rates = {"beta": beta, "sigma": 1 / 3.5, "gamma": 1 / 4, "stages": {"E": 2, "I": 2}}
        model = ej.SEIR(population=np.full(COUNT, 2e7), initial={"E": point[2]}, **rates)
        return jnp.log1p(ej.simulate(model, 83, dt=0.5)["infections"]).sum()

    gradient = jax.jit(jax.grad(infections))
    point = np.outer([0.9, 0.25, 50], np.linspace(0.9, 1.1, COUNT))
    return lambda: gradient(point)


def main():
    heading("A gradient in 33 parameters, with a date for each of 11 countries")
    gradient_of(lambda left: left)()  # So that neither pays for JAX's own first use.
    product, single = race({"11": gradient_of(by_product), "1": gradient_of(by_one_step)}, rounds=51).values()
    require(np.allclose(product[2], single[2], rtol=1e-10), "the gradients differ")
    rows = [("a product of 11 Steps", product[0], 1e3 * product[1]), ("one Step", single[0], 1e3 * single[1])]
    table(["schedule", "first call s", "warm ms"], rows)
    target("the product's first call over the one Step's", product[0] / single[0], most=1.3)
    target("warm", product[1] / single[1], most=1.3)


if __name__ == "__main__":
    main()
