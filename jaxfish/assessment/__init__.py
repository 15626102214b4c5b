"""`assess`: models chosen from the data, combined, and corrected by their record on real stocks."""

from jaxfish.assessment.result import Assessment, assess

__all__ = ["Assessment", "assess"]
