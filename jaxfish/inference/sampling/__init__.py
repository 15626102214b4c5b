"""Markov chain Monte Carlo for any model."""
