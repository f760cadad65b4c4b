"""Derivatives by parameters, from one pass forwards and one backwards."""
