import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference, sir

import epijax as ej
from epijax.tracing import capture, quickly_differentiable
from epijax.tracing.jaxprs import trace, walk

pytestmark = pytest.mark.usefixtures("tuned")
POINT = np.array([0.5, 0.2, 3.3])


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


@pytest.mark.parametrize(("scale", "runs_backwards"), [(lambda x: 2 * x, False), (doubled, True)])
def test_a_gradient_is_right_in_whichever_mode_it_can_have(scale, runs_backwards):
    def loss(x):
        model = sir(beta=ej.Step([x[2]], [scale(x[0]), 0.1]), gamma=x[1])
        return jnp.log(ej.simulate(model, 9, dt=0.5)["I"]).sum()

    captured = capture(loss, POINT)
    gradient = jax.grad(lambda x: quickly_differentiable(captured, x))
    np.testing.assert_allclose(jax.jit(gradient)(POINT), central_difference(jax.jit(loss), POINT), rtol=1e-7)
    equations = [inner for outer in trace(gradient, POINT)[0].jaxpr.eqns for inner in walk(outer)]
    assert any(equation.params.get("reverse") for equation in equations) == runs_backwards
