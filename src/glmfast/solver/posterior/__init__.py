"""The posterior of a GLM: its density, its mode, and draws from it."""
