"""Operating models, and the studies that test estimators on them."""
