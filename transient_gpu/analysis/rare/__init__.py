"""Rare events: answers to a relative error, from arithmetic that never subtracts."""
