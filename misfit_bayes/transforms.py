"""Transforms that free the posterior of funnels, and the variables that use them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from misfit_bayes.kernel.projection import Project
from misfit_bayes.kernel.small_matrices import Cholesky, LowerInverse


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


def _rows(flat: Any, sd: Any) -> Any:
    return flat.reshape((flat.size // sd.size, sd.size))


class ProjectedCentring(Transform):
    """`Centring` for rows b ~ N(0, diag(sd^2)) of which the data see only b @ `seen`, with unit information.

    `seen` moves with the loadings. So the mixtures of b that the data fix stay put while the loadings vary, where a
    fixed centring would leave a thin curved ridge. With A = diag(sd) seen and K K' = I + A'A, the approximate
    posterior of b / sd has the square root I - A K'^-1 (K + I)^-1 A' (Andrews, 1968), whose determinant is 1 / det K.
    """

    name = "centred"

    def _frame(self, scores: Any, sd: Any, seen: Any, pull: Any) -> list[Any]:
        """b / sd, and log det K."""
        return Project()(sd[:, None] * seen.reshape((sd.size, -1)), _rows(scores, sd), pull)[:2]

    def forward(self, value: Any, *inputs: Any) -> Any:
        sd, seen, pull = _parameters(inputs)
        a = sd[:, None] * seen.reshape((sd.size, -1))
        identity = pt.eye(a.shape[1])
        deviation = _rows(value, sd) / sd - self._frame(pt.zeros_like(value), sd, seen, pull)[0]
        return (deviation + deviation @ a @ LowerInverse()(Cholesky()(identity + a.T @ a) + identity) @ a.T).ravel()

    def backward(self, value: Any, *inputs: Any) -> Any:
        return (_parameters(inputs)[0] * self._frame(value, *_parameters(inputs))[0]).ravel()

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        sd = _parameters(inputs)[0]
        return value.size // sd.size * (pt.log(sd).sum() - self._frame(value, *_parameters(inputs))[1][0])


class TotalVariance(Transform):
    """Sample an sd through a total variance, as that of a Gaussian outcome given the visits.

    The data fix sd^2 plus a variance `hidden` in the curves, but hardly the two apart. In sd that is a curved ridge, on
    which NUTS diverges; in the total it is straight. `unit` is about the total's standard error, and the width of the
    softplus that keeps sd^2 positive. The sampler's variable is the total's distance from `usual`, in that unit.
    """

    name = "total"

    def forward(self, value: Any, *inputs: Any) -> Any:
        hidden, usual, unit = _parameters(inputs)[2:]
        return _inverse_softplus(value**2 / unit) + (hidden - usual) / unit

    def backward(self, value: Any, *inputs: Any) -> Any:
        hidden, usual, unit = _parameters(inputs)[2:]
        return pt.sqrt(unit * pt.softplus(value + (usual - hidden) / unit))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        hidden, usual, unit = _parameters(inputs)[2:]
        return pt.log(unit / (2 * self.backward(value, *inputs))) - pt.softplus((hidden - usual) / unit - value)


class CubeRoot(Transform):
    """Sample a gamma variable through its cube root, which is nearly normal (Wilson and Hilferty, 1931).

    The root times `stretch` is (x + sqrt(x^2 + 1)) / 2: a softplus that needs no exponential.
    """

    name = "root"

    def __init__(self, stretch: float) -> None:
        self.stretch = stretch

    def _root(self, value: Any) -> Any:
        return (value + pt.sqrt(value**2 + 1)) / (2 * self.stretch)

    def forward(self, value: Any, *inputs: Any) -> Any:
        root = self.stretch * value ** (1 / 3)
        return root - 1 / (4 * root)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._root(value) * self._root(value) ** 2

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(3) + pt.log(self.backward(value)) - pt.log(value**2 + 1) / 2


# A PyMC transform sees only its variable's parameters, so these carry what their transforms need as such.
def centred_normal(name: str, mean: Any, sd: Any, information: Any, pull: Any) -> Any:
    return pm.CustomDist(
        name, mean, sd, information, pull,
        logp=lambda value, mean, sd, *_: pm.logp(pm.Normal.dist(mean, sd), value),
        dist=lambda mean, sd, _, __, size: pm.Normal.dist(mean, sd, size=size),
        support_point=lambda _, size, *parameters: Centring().centre(*parameters),
        default_transform=Centring(),
    )  # fmt: skip


def projected_normal(name: str, sd: Any, seen: Any, pull: Any) -> Any:
    """Several vectors like `sd`, end to end. `seen` is (entry, component) and `pull` (vector, component), both flat."""

    def dist(sd: Any, seen: Any, pull: Any, size: Any) -> Any:
        return pm.Normal.dist(0, pt.tile(sd, pull.size * sd.size // seen.size))

    def centre(_: Any, size: Any, sd: Any, seen: Any, pull: Any) -> Any:
        return ProjectedCentring().backward(pt.zeros(pull.size * sd.size**2 // seen.size), None, sd, seen, pull, None)

    return pm.CustomDist(
        name, sd, seen, pull,
        logp=lambda value, sd, *_: pm.logp(pm.Normal.dist(0, sd), _rows(value, sd)).sum(),
        dist=dist,
        support_point=centre,
        signature="(r),(s),(p)->(b)",
        default_transform=ProjectedCentring(),
    )  # fmt: skip


def _chi_logp(value: Any, df: Any, sd: Any, *_: Any) -> Any:
    normaliser = (df / 2 - 1) * np.log(2) + pt.gammaln(df / 2) + df * pt.log(sd)
    return (df - 1) * pt.log(value) - (value / sd) ** 2 / 2 - normaliser


def _chi(df: Any, sd: Any, *rest: Any) -> Any:
    return sd * pt.sqrt(pm.Gamma.dist(df / 2, 0.5, size=rest[-1]))


def centred_chi(name: str, df: Any, sd: Any, information: Any, pull: Any) -> Any:
    return pm.CustomDist(
        name, df, sd, information, pull,
        logp=_chi_logp,
        dist=_chi,
        support_point=lambda _, size, *parameters: RootCentring().centre(*parameters),
        default_transform=RootCentring(),
    )  # fmt: skip


def residual_sd(name: str, df: Any, scale: Any, hidden: Any, usual: Any, unit: Any) -> Any:
    """Chi. With 2 df it is flat in the variance near zero. With 1 it favours zero, which few visits can't rule out."""
    return pm.CustomDist(
        name, df, scale, hidden, usual, unit,
        logp=_chi_logp,
        dist=_chi,
        support_point=lambda _, size, *parameters: TotalVariance().backward(0.0, None, *parameters, None),
        default_transform=TotalVariance(),
    )  # fmt: skip
