"""Arrays and kernels behind one small interface. Nothing here knows a queue."""

from .base import Array, Backend

__all__ = ["Array", "Backend"]
