"""Backward solves: what lies around the methods, which serve both directions."""
