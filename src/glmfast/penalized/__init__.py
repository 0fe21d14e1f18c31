"""Ridge, lasso and elastic net: the penalty, its solver, cross-validation and the results."""
