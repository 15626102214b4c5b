"""`assess`: one model of all the data, with draws corrected by its record on real stocks."""

from jaxfish.assessment.method import assess
from jaxfish.assessment.result import Assessment

__all__ = ["Assessment", "assess"]
