"""Turns on 64-bit floats, unless the user has chosen: a population of 47 million does not fit float32."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
