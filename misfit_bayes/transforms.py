"""Transforms that free the posterior of funnels, and the variables that use them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


def _inverse_softplus(x: Any) -> Any:
    return x + pt.log1mexp(-x)


def _parameters(inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """A variable's inputs are its size, its parameters and its random generator."""
    return inputs[1:-1]


class Centring(Transform):
    """Sample a Normal variable as a z-score of its approximate posterior given its prior.

    The approximation has a Gaussian likelihood, with this information and with information times estimate
    equal to `pull`. Where the data say little this is the non-centred form; where they say much, the
    centred one. So no funnel forms at any sample size.
    """

    name = "centred"

    def _frame(self, mean: Any, sd: Any, information: Any, pull: Any) -> tuple[Any, Any]:
        """The approximate posterior's sd, and its mean in those units."""
        precision = 1 / sd**2
        spread = 1 / pt.sqrt(information + precision)
        return spread, spread * (pull + mean * precision)

    def centre(self, *parameters: Any) -> Any:
        return self.backward(0.0, None, *parameters, None)

    def forward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*_parameters(inputs))
        return value / spread - centre

    def backward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*_parameters(inputs))
        return spread * (value + centre)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._frame(*_parameters(inputs))[0])


class RootCentring(Centring):
    """`Centring` for a scaled chi variable, kept positive by a softplus."""

    def _frame(self, df: Any, sd: Any, information: Any, pull: Any) -> tuple[Any, Any]:
        return super()._frame(0, sd, information, pull)

    def forward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*_parameters(inputs))
        return _inverse_softplus(value / spread) - centre

    def backward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*_parameters(inputs))
        return spread * pt.softplus(value + centre)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*_parameters(inputs))
        return pt.log(spread) - pt.softplus(-value - centre)


class TotalVariance(Transform):
    """Sample a Gaussian outcome's residual sd through its total variance given the visits.

    The data fix sd^2 plus the variance `hidden` in the unseen part of the curves, but hardly the two apart. In sd
    that is a curved ridge, on which NUTS diverges; in the total it is straight. `unit` is about the total's
    standard error, and the width of the softplus that keeps sd^2 positive.
    """

    name = "total"

    def forward(self, value: Any, *inputs: Any) -> Any:
        hidden, unit = _parameters(inputs)[1:]
        return _inverse_softplus(value**2 / unit) + hidden / unit

    def backward(self, value: Any, *inputs: Any) -> Any:
        hidden, unit = _parameters(inputs)[1:]
        return pt.sqrt(unit * pt.softplus(value - hidden / unit))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        hidden, unit = _parameters(inputs)[1:]
        return pt.log(unit / (2 * self.backward(value, *inputs))) - pt.softplus(hidden / unit - value)


# A PyMC transform sees only its variable's parameters, so these three carry what their transforms need as such.
def centred_normal(name: str, mean: Any, sd: Any, information: Any, pull: Any) -> Any:
    return pm.CustomDist(
        name, mean, sd, information, pull,
        logp=lambda value, mean, sd, *_: pm.logp(pm.Normal.dist(mean, sd), value),
        dist=lambda mean, sd, _, __, size: pm.Normal.dist(mean, sd, size=size),
        support_point=lambda _, size, *parameters: Centring().centre(*parameters),
        default_transform=Centring(),
    )  # fmt: skip


def centred_chi(name: str, df: Any, sd: Any, information: Any, pull: Any) -> Any:
    def logp(value: Any, df: Any, sd: Any, *_: Any) -> Any:
        normaliser = (df / 2 - 1) * np.log(2) + pt.gammaln(df / 2) + df * pt.log(sd)
        return (df - 1) * pt.log(value) - (value / sd) ** 2 / 2 - normaliser

    return pm.CustomDist(
        name, df, sd, information, pull,
        logp=logp,
        dist=lambda df, sd, _, __, size: sd * pt.sqrt(pm.Gamma.dist(df / 2, 0.5, size=size)),
        support_point=lambda _, size, *parameters: RootCentring().centre(*parameters),
        default_transform=RootCentring(),
    )  # fmt: skip


def residual_sd(name: str, scale: Any, hidden: Any, unit: Any) -> Any:
    """Rayleigh, so flat in the variance near zero. A half-normal favours zero, which sparse visits can't rule out."""
    return pm.CustomDist(
        name, scale, hidden, unit,
        logp=lambda value, scale, *_: pt.log(value / scale**2) - (value / scale) ** 2 / 2,
        dist=lambda scale, _, __, size: scale * pt.sqrt(2 * pm.Exponential.dist(pt.ones_like(scale), size=size)),
        support_point=lambda _, size, scale, *__: scale,
        default_transform=TotalVariance(),
    )  # fmt: skip
