"""Models whose factors have too many levels for a matrix. D stands for their indicators."""
