"""The inner Hessian: finding its structure, computing it and factorising it."""
