"""What a model offers so that management procedures can be tried on it."""

import abc

import equinox as eqx
from jaxtyping import Array, Bool, Float, Scalar


class Projection(eqx.Module):
    """One draw of a fitted stock, ready to run on from the end of its data."""

    state: Array  # at the end of the last year
    unfished: Scalar
    bmsy: Scalar
    last_biomass: Scalar
    last_log_index: Float[Array, " source"]  # as predicted for the last year
    index_sd: Float[Array, " source"]
    is_survey: Bool[Array, " source"]  # measured at the start of the year, so known in time

    @abc.abstractmethod
    def begin_year(self, state: Array, shock: Scalar, survival: Scalar) -> Array:
        """The stock after a standard normal `shock` of process error, and any die-off."""

    @abc.abstractmethod
    def biomass(self, stock: Array) -> Scalar: ...

    @abc.abstractmethod
    def fish(self, stock: Array, tac: Scalar, ahead: Array) -> tuple[Array, Scalar, Array]:
        """The state at the year's end, the catch, and each log index `ahead` years on."""
