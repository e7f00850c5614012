"""Array back ends for the core. Import each from its own module: one of them needs JAX."""

from wtgs._backend.protocol import Array, Backend, Key

__all__ = ["Array", "Backend", "Key"]
