import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.tracing import ForwardOnly


def test_a_while_loop_gets_reverse_mode_to_any_order():
    def power(inputs):
        x, times = inputs
        return lax.while_loop(lambda carry: carry[1] < times, lambda c: (c[0] * x, c[1] + 1), (jnp.ones(()), 0))

    def fifth(x):
        return ForwardOnly(power, None)((x, jnp.array(5)))[0]

    derivatives = [jax.grad(fifth), jax.grad(jax.grad(fifth)), jax.jacfwd(jax.grad(jax.grad(fifth)))]
    np.testing.assert_allclose([jax.jit(each)(2.0) for each in derivatives], [80, 160, 240])
