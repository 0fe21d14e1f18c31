"""Functions of a fit that test it, bound it, interpret it and select among its terms."""
