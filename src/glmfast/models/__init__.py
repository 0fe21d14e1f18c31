"""The models that users call: they read the data, run the solver and assemble the fit."""
