"""What makes plain JAX functions fast and safe to cache. It knows nothing of epidemics.

`EPIJAX_TUNING=off` leaves plain `jit`, `vmap` and `diffeqsolve` behind these names.
"""

from .capture import Captured, capture, signature_of
from .compilation import Compiling, compiled, compiling, quick_jit, run_compiled
from .dependence import dependent_outputs, mixes_elements
from .description import digest_of_arrays
from .flags import flagged, with_success
from .forward import jvp_by_jacobian
from .fusion import as_one_kernel, stored
from .gradients import quickly_differentiable
from .jaxprs import is_traced, trace, tracing_advice
from .lanes import map_lanes
from .placement import constant, default_device, device_of, is_accelerator
from .seeds import marked_seed, with_shifted_seeds
from .streamline import streamlined
from .switch import is_on as is_tuning_on

__all__ = [
    "Captured",
    "Compiling",
    "as_one_kernel",
    "capture",
    "compiled",
    "compiling",
    "constant",
    "default_device",
    "dependent_outputs",
    "device_of",
    "digest_of_arrays",
    "flagged",
    "is_accelerator",
    "is_traced",
    "is_tuning_on",
    "jvp_by_jacobian",
    "map_lanes",
    "marked_seed",
    "mixes_elements",
    "quick_jit",
    "quickly_differentiable",
    "run_compiled",
    "signature_of",
    "stored",
    "streamlined",
    "trace",
    "tracing_advice",
    "with_shifted_seeds",
    "with_success",
]
