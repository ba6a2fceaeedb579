"""The residual error estimators."""
