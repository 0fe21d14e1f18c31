"""Estimates that solve an equation rather than maximise a likelihood."""
