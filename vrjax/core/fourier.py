"""The inverse real transform, with one meaning on every device."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.pytree import Real


def irfft(spectrum: Real, count: int) -> Array:
    """Along the last axis, from the real parts alone of the constant and of the finest wave.

    A CPU ignores their imaginary parts. cuFFT requires them to be zero, and otherwise its result is undefined.
    """
    spectrum = jnp.asarray(spectrum)
    is_real = 2 * np.arange(spectrum.shape[-1]) % count == 0
    imaginary = jnp.where(np.expand_dims(is_real, tuple(range(spectrum.ndim - 1))), 0, spectrum.imag)
    return jnp.fft.irfft(lax.complex(spectrum.real, imaginary), count)  # noqa: TID251
