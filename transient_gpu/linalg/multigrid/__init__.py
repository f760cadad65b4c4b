"""Multigrid on a lattice. Every level is a Markov chain, so one hierarchy serves every shift."""
