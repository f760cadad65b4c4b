"""Waiting times in a queue that serves in order of arrival, and the staff that keeps them short."""
