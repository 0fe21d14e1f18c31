"""The public paths of some result classes. Each is defined beside its model, in `models`."""

from glmfast.joint import count_fit, multinomial, ordinal

__all__ = ["count_fit", "multinomial", "ordinal"]
