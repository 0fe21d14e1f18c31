"""Distributions whose mean and dispersion each have a formula, a file for each."""
