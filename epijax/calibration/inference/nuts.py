"""numpyro's NUTS, compiled once and run on a thread for each chain."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...support.errors import SolveError
from ...support.running import on_threads, progress_bar
from ...tracing import Compiling, compiling
from .target import Target

_STRETCH = 100  # Iterations between looks at the progress bar and at Ctrl-C.


class Sampler(eqx.Module):
    target: Target
    warmup: int = eqx.field(static=True)
    target_accept: float = eqx.field(static=True)

    def kernels(self, start: Array, energy: Array, seed: Array) -> tuple[Any, Any]:
        """The first state of a chain, and the function that moves it on."""
        from numpyro.infer.hmc import hmc
        from numpyro.infer.util import ParamInfo

        initialise, move = hmc(self.target.potential, algo="NUTS")
        # The true gradient would be compiled a second time, and only the first move of the warm-up reads it.
        point = ParamInfo(start, energy, jnp.zeros_like(start))
        options = {"step_size": 0.3, "dense_mass": True, "target_accept_prob": self.target_accept}
        return initialise(point, self.warmup, rng_key=jax.random.PRNGKey(seed), **options), move

    def compiling(self) -> tuple[Compiling, Any]:
        """`advance`, and the state that begins a chain."""
        dtype = jnp.result_type(float)
        start = (np.zeros(self.target.size, dtype), np.zeros((), dtype), np.int32(0))
        shapes = jax.eval_shape(_first_state, self, start)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return compiling(advance, jax.device_put(self), start, blank), blank


def _first_state(sampler: Sampler, start: tuple[Array, Array, Array]) -> Any:
    return sampler.kernels(*start)[0]


def advance(sampler: Sampler, start: tuple[Array, Array, Array], state: Any) -> tuple[Any, dict[str, Array]]:
    """A stretch of a chain. A state of zeros begins it."""
    first, move = sampler.kernels(*start)

    def iterate(state: Any, _: None) -> Any:
        state = move(state)
        return state, {"w": state.z, "diverging": state.diverging, "energy": state.energy, "n_steps": state.num_steps}

    state = jax.tree.map(lambda new, old: jnp.where(state.i == 0, new, old), first, state)
    return lax.scan(iterate, state, length=_STRETCH)


def run_nuts(
    sampler: Sampler, starts: np.ndarray, draws: int, rng: np.random.Generator, progress: bool
) -> dict[str, np.ndarray]:
    """The draws "w" after warm-up, and the sampler's statistics, as arrays (chain, draw, ...)."""
    pending, blank = sampler.compiling()
    kernel = pending.result()
    dtype = jnp.result_type(float)
    seeds = rng.integers(2**31, size=len(starts), dtype=np.int32)
    chains = list(zip(starts.astype(dtype), sampler.target.energies(starts).astype(dtype), seeds, strict=True))
    sampler, states = jax.device_put(sampler), [blank] * len(chains)

    def run(chain: int) -> dict[str, np.ndarray]:
        states[chain], stretch = kernel(sampler, chains[chain], states[chain])
        return jax.tree.map(np.asarray, stretch)

    rounds, history = -(-(sampler.warmup + draws) // _STRETCH), []
    with progress_bar(rounds * _STRETCH * len(starts), "draws", progress) as bar:
        for _ in range(rounds):
            history.append(jax.tree.map(lambda *rows: np.stack(rows), *on_threads(run, range(len(starts)))))
            bar.update(_STRETCH * len(starts))
    if not all(np.isfinite(state.potential_energy) for state in states):
        raise SolveError("A chain never moved: every solve near its start failed. Narrow the priors.")
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, sampler.warmup :][:, :draws], *history)
