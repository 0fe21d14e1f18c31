"""Models whose effects have a quadratic penalty, with weights that maximise a marginal likelihood.

A level's effects are Λ u, where Λ is a square root of their covariance and u is standard normal. So
a variance of zero is an ordinary point. Z holds what the effects multiply, and A = Z Λ.

Λ is symmetric. A triangular root turns freely where its first entry nears zero, and the search
would crawl along that valley.
"""
