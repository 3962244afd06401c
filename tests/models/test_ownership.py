"""What is done to an input after it was given never matters, and no masked value is used."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import sir, two_groups

import epijax as ej


class Given:
    """Makes inputs, and later scribbles over them all. Their arrays are aligned, so that JAX would share them."""

    def __init__(self):
        self.arrays, self.tables, self.lists = [], [], []

    def __call__(self, values):
        values = np.asarray(values, dtype=float)
        memory = np.zeros(values.nbytes + 64, np.uint8)
        array = memory[-memory.ctypes.data % 64 :][: values.nbytes].view(float).reshape(values.shape)
        array[...] = values
        self.arrays.append(array)
        return array

    def series(self, values, index):
        self.tables.append(pd.Series(self(values), index, copy=False))
        return self.tables[-1]

    def list(self, *items):
        self.lists.append(list(items))
        return self.lists[-1]

    def scribble(self):
        for array in self.arrays:
            array *= 0.5
        for table in self.tables:
            table.iloc[:] = 0.125
        for items in self.lists:
            items.pop()


def unchanged(make, read):
    given = Given()
    made = make(given)
    before = jax.tree.map(np.array, read(made))
    given.scribble()
    jax.tree.map(np.testing.assert_array_equal, read(made), before)


class Weights(eqx.Module):
    values: np.ndarray


class Custom(ej.Model):
    compartments = ("S", "I", "R")
    gamma: ej.Rate
    phase: float = eqx.field(converter=jnp.asarray)
    weights: Weights
    order: list = eqx.field(static=True)

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("I", "R", self.gamma)]


@pytest.mark.parametrize("seed", range(6))
def test_a_model_keeps_its_own_copy_of_every_input(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([2, 3, 16, 64]))

    def make(given):
        def vector():
            return given(rng.uniform(0.1, 0.3, size))

        contacts = given(rng.uniform(0, 1, (size, size)))
        links = sparse.csr_array(np.ones((size, size)))
        given.arrays.append(links.data)
        trigger = ej.Trigger("I", given([1, 0.5]), on=given(50), group=given.list(0, 1))
        captured = vector()
        gammas = [vector(), ej.Step(given([3]), given([vector(), vector()])), lambda t: captured + 0 * t]
        return Custom(
            population=given(np.full(size, 1e4)),
            beta=[contacts, trigger * contacts, links][seed % 3],
            gamma=gammas[seed // 2],
            phase=vector(),
            weights=Weights(vector()),
            order=given.list("a", "b"),
            births=ej.Smooth(given([5]), [vector(), vector()], width=given(2)),
            movement=given(contacts / 100),
            pulses=given.list(ej.Pulse("S", "R", times=given([2, 4]), fraction=vector())),
            initial={"I": vector()},
        )

    unchanged(make, lambda model: (jax.tree.leaves(model), repr(model)))


def test_a_pulse_keeps_its_size_until_a_model_takes_it():
    def fraction(pulse):
        return two_groups(pulses=[pulse]).pulses[0].fraction

    unchanged(lambda given: ej.Pulse("S", "R", times=1, fraction=given([0.2, 0.4])), fraction)
    unchanged(lambda given: ej.Pulse("S", "R", times=1, fraction=given.series([0.2, 0.4], ["old", "young"])), fraction)


def test_code_that_was_traced_from_an_array_does_not_follow_its_edits():
    class Global(ej.Model):
        compartments = ("S", "I", "R")

        def flows(self, state):
            return [ej.Infection("S", "I"), ej.Flow("I", "R", arrays[0]), ej.Flow("R", "S", arrays[1] * state["I"])]

    given = Given()
    arrays = [given([0.2, 0.2]), given([1e-4, 1e-4])]
    model = Global(population=[1e3, 1e3], beta=0.6 * np.eye(2), initial={"I": 5})
    expected = ej.simulate(model, 20, dt=1)["R"][10]
    given.scribble()
    arrays = [np.full(2, 0.2), np.full(2, 1e-4)]
    np.testing.assert_allclose(ej.simulate(model, 10, dt=1)["R"][10], expected, rtol=1e-12)


def test_a_problem_keeps_its_own_data_settings_and_bounds():
    days = [2, 4, 6]

    def make(given):
        def data():
            return given.series([4, 8, 16], days)

        noises = [
            ej.Gaussian(given([1, 2, 3])),
            ej.NegativeBinomial(given(0.3)),
            ej.Binomial(given.series([99] * 3, days)),
        ]
        options = {"weight": given([1, 2, 1]), "fraction": given(0.5), "delay": given([0.5, 0.5])}
        every = [ej.Observation("I", data(), noise=noise, name=str(k), **options) for k, noise in enumerate(noises)]
        return ej.Problem(lambda beta: sir(beta=beta[0]), {"beta": (given([0.1]), given([2]))}, every, dt=1)

    def read(problem):
        data = [each.data.to_numpy() for each in problem.observations]
        return jax.jit(lambda beta: problem.loss(beta=beta))(np.array([0.5])), problem.parameters, data

    unchanged(make, read)


def test_results_keep_their_own_axes():
    def table(given):
        return pd.DataFrame({"a": given([1, 2])}, given([7, 8]), copy=False)

    unchanged(lambda given: ej.simulate(sir(), given([1, 2, 3]), dt=1), lambda run: run.times)
    unchanged(lambda given: ej.sweep(lambda a: a, {"a": given([1, 2])}), lambda swept: swept["a"].values)
    unchanged(
        lambda given: ej.sweep(lambda a: a, table(given)), lambda swept: [swept["a"].values, swept["point"].values]
    )
    unchanged(lambda given: ej.Histogram("value", given([0, 1, 2])), lambda reducer: reducer.bins)


@pytest.mark.slow
def test_a_tracked_epidemic_keeps_its_own_counts():
    def make(given):
        counts = given.series(np.random.default_rng(0).poisson(200, 60), pd.date_range("2024-01-01", periods=60))
        return ej.track(counts, population=1e6)

    unchanged(make, lambda tracked: (tracked.counts.to_numpy(), ej.forecast(tracked, 7).quantile([0.5]).to_numpy()))


HIDDEN = np.ma.array([0.25, 0.75], mask=[False, True])
DATA = pd.Series([4.0, 5.0], [1, 2])
MASKED = {
    "a rate": lambda: two_groups(gamma=HIDDEN),
    "rows of a matrix": lambda: two_groups(beta=[HIDDEN, HIDDEN]),
    "the masked constant": lambda: sir(gamma=np.ma.masked),
    "population": lambda: two_groups(population=HIDDEN * 1e4),
    "initial": lambda: two_groups(initial={"I": HIDDEN}),
    "a Step's values": lambda: ej.Step([3], HIDDEN),
    "a schedule's factor": lambda: HIDDEN * ej.Step([3], [1, 2]),
    "a pulse": lambda: ej.Pulse("S", "R", times=1, fraction=HIDDEN),
    "times": lambda: ej.simulate(sir(), HIDDEN),
    "ages": lambda: ej.ageing(HIDDEN),
    "an axis": lambda: ej.sweep(lambda a: a, {"a": HIDDEN}),
    "weight": lambda: ej.Observation("I", DATA, weight=HIDDEN),
    "delay": lambda: ej.Observation("I", DATA, delay=HIDDEN),
    "sd": lambda: ej.Gaussian(HIDDEN),
    "tested": lambda: ej.Binomial(HIDDEN),
    "bounds": lambda: ej.minimize(lambda x: x.sum(), {"x": (0, HIDDEN)}),
    "draws": lambda: ej.compare({"a": HIDDEN}, {"one": lambda a: a, "two": lambda a: 2 * a}),
    "doses": lambda: ej.allocate(two_groups(), HIDDEN),
}


@pytest.mark.parametrize("name", MASKED)
def test_a_masked_value_is_refused(name):
    with pytest.raises(ValueError, match="masked array"):
        MASKED[name]()


def test_a_mask_that_hides_nothing_does_no_harm():
    np.testing.assert_array_equal(two_groups(gamma=np.ma.array([0.1, 0.2])).gamma, [0.1, 0.2])
