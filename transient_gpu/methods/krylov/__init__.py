"""Shift-and-invert Arnoldi."""

from .method import Krylov

__all__ = ["Krylov"]
