"""GLMs whose coefficients are restrained: by the roughness of smooths, by their shapes, by bounds.

It all works on the sums of passes, and so on streams too.
"""
