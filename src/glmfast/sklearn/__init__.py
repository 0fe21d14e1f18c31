"""Estimators for scikit-learn's pipelines and searches."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "glmfast.sklearn needs scikit-learn: pip install 'glmfast[sklearn]'"
    ) from error

from glmfast.sklearn.classifier import GLMClassifier
from glmfast.sklearn.regressor import GLMRegressor
from glmfast.sklearn.scoring import DevianceScorer

__all__ = ["DevianceScorer", "GLMClassifier", "GLMRegressor"]
