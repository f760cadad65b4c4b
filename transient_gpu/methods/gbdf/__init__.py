"""Generalised backward differentiation formulas, diagonalised into shifted systems."""

from .method import GBDF

__all__ = ["GBDF"]
