"""The fit: its covariance, Wald tests, predictions, likelihood and summary."""
