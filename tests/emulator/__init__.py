"""Runs the unmodified CUDA kernels and the real host code with no GPU."""
