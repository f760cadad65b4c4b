"""Properties in PRISM's language, which is continuous stochastic logic (CSL) with rewards."""
