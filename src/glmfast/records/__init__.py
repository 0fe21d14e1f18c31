"""The file of a saved model: what it must hold, and how it is written and read."""
