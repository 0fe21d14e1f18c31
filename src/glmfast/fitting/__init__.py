"""From data and options to a fit, and from a fit to other fits of the same rows."""
