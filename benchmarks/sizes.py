"""The regional model at several sizes, beside hand-written JAX and loops in C. It draws sizes.png for the manual."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import heading, race, require, table
from large_models import DAYS, DT, regions
from matplotlib.figure import Figure

# Regions, and the stages of E, I, H and R.
SIZES = [(3, (1, 1, 1, 1)), (3, (8, 8, 6, 15)), (50, (2, 2, 2, 4)), (50, (8, 8, 6, 15)), (150, (8, 8, 6, 15))]
SIZES += [(500, (8, 8, 6, 15))]
DAYS_IN = {"E": 4, "I": 5, "H": 10, "R": 180}
COLOURS = {"epijax": "C0", "hand-written JAX": "C1", "loops in C": "C2"}


def by_hand(case):
    """The deaths as a function of the transmission rate: a scan of RK4, with an array for each compartment."""
    population, seeds, contacts, admitted = map(
        case.arrays.get, ("population", "seeds", "contacts_by_source", "admitted")
    )
    stages = {name: case.macros[f"{name}_STAGES"] for name in DAYS_IN}
    start = {name: jnp.zeros((count, len(population))) for name, count in stages.items()}
    start |= {"S": population - seeds, "E": start["E"].at[0].set(seeds), "D": np.zeros_like(population)}

    def slope(state, beta):
        leaving = {name: state[name] * stages[name] / days for name, days in DAYS_IN.items()}
        infected = beta * (state["I"].sum(axis=0) / population) @ contacts * state["S"]
        onsets, removed, discharged, waned = (own[-1] for own in leaving.values())
        recovered = (1 - admitted) * removed + 0.85 * discharged
        entering = {"E": infected, "I": onsets, "H": admitted * removed, "R": recovered}
        chains = {name: jnp.concatenate([entering[name][None], own[:-1]]) - own for name, own in leaving.items()}
        return chains | {"S": waned - infected, "D": 0.15 * discharged}

    def moved(state, change, days):
        return jax.tree.map(lambda people, rate: people + days * rate, state, change)

    def deaths(beta):
        def step(state, _):
            slopes = [slope(state, beta)]
            for share in (0.5, 0.5, 1):
                slopes.append(slope(moved(state, slopes[-1], share * DT), beta))
            mean = jax.tree.map(lambda a, b, c, d: (a + 2 * b + 2 * c + d) / 6, *slopes)
            return moved(state, mean, DT), None

        return jax.lax.scan(step, start, length=round(DAYS / DT))[0]["D"].sum()

    return deaths


def measure(case):
    """The seconds of the first call and of a later one, by task and method."""
    functions = {"epijax": case.deaths, "hand-written JAX": by_hand(case)}
    runs = {name: jax.jit(own) for name, own in functions.items()} | {"loops in C": case.loops()}
    gradients = {name: jax.jit(jax.grad(own)) for name, own in functions.items()}
    seconds = {}
    for task, calls in {"A run": runs, "A gradient": gradients}.items():
        results = race({name: lambda call=call: call(case.value) for name, call in calls.items()}, rounds=7)
        for name, (cold, warm, found) in results.items():
            require(np.allclose(found, results["epijax"][2], rtol=1e-8), f"{name} gives another result")
            seconds[task, name, case.states] = {"cold": cold, "warm": warm}
    return seconds


def draw(milliseconds):
    figure = Figure((9, 3.6), layout="tight")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (task, own) in zip(panels, milliseconds.groupby(level=0, sort=False), strict=True):
        for name, times in own.groupby(level=1, sort=False):
            axes.loglog(times.droplevel([0, 1]), "o-", color=COLOURS[name], label=name)
        axes.set(title=task, xlabel="states")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("milliseconds, once compiled")
    panels[0].legend(frameon=False)
    figure.savefig("sizes.png", dpi=90)


if __name__ == "__main__":
    heading(f"The regional model, for {DAYS} days at dt={DT}")
    seconds = pd.DataFrame({key: own for size in SIZES for key, own in measure(regions(*size)).items()}).T
    table(
        ["", "method", "states", "first call s", "warm ms"],
        [(*key, cold, 1e3 * warm) for key, (cold, warm) in seconds.iterrows()],
    )
    draw(1e3 * seconds["warm"])
