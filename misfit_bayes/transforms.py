"""Transforms that free the posterior of funnels, and the variables that use them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_type
from pytensor.tensor.linalg import cholesky, solve_triangular

RATE_STRETCH = 3.0  # The cube root of an exponential has an sd of about a third.


def _inverse_softplus(x: Any) -> Any:
    return x + pt.log1mexp(-x)


def _parameters(inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """A variable's inputs are its size, its parameters and its random generator."""
    return inputs[1:-1]


class Centring(Transform):
    """Sample a Normal(0, sd) variable as a z-score of its approximate posterior given its prior.

    The approximation has a Gaussian likelihood, with this information and with information times estimate
    equal to `pull`. Where the data say little this is the non-centred form; where they say much, the
    centred one. So no funnel forms at any sample size.
    """

    name = "centred"

    def _frame(self, sd: Any, information: Any, pull: Any) -> tuple[Any, Any]:
        """The approximate posterior's sd, and its mean in those units."""
        spread = 1 / pt.sqrt(information + 1 / sd**2)
        return spread, spread * pull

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

    def forward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*_parameters(inputs)[1:])
        return _inverse_softplus(value / spread) - centre

    def backward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*_parameters(inputs)[1:])
        return spread * pt.softplus(value + centre)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*_parameters(inputs)[1:])
        return pt.log(spread) - pt.softplus(-value - centre)


class DeviationCentring(Centring):
    """`Centring` for effects along the first axis, which share an sd. The data see only the deviations from their mean.

    That mean has its prior alone, so it is sampled in the non-centred form.
    """

    def _log_spread(self, sd: Any, information: Any, _: Any) -> Any:
        return -0.5 * pt.log(information + sd[0] ** -2)

    def _frame(self, sd: Any, information: Any, pull: Any) -> tuple[Any, Any]:
        spread = pt.exp(self._log_spread(sd, information, pull))  # A root's gradient would take many slow divisions.
        return spread, spread * pull

    def _factor(self, sd: Any, spread: Any) -> Any:
        return sd[0] / pt.sqrt((spread**2).mean(axis=0))

    def forward(self, value: Any, *inputs: Any) -> Any:
        (spread, centre), mean = self._frame(*_parameters(inputs)), value.mean(axis=0)
        moved = value - mean + (spread * centre).mean(axis=0) + mean / self._factor(_parameters(inputs)[0], spread)
        return moved / spread - centre

    def backward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*_parameters(inputs))
        plain, factor = spread * (value + centre), self._factor(_parameters(inputs)[0], spread)
        return plain + (factor * (spread * value).mean(axis=0) - plain.mean(axis=0))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        log_spread = self._log_spread(*_parameters(inputs))
        return log_spread + pt.log(self._factor(_parameters(inputs)[0], pt.exp(log_spread))) / log_spread.shape[0]


class ProjectedCentring(Transform):
    """`Centring` for rows b ~ N(0, diag(sd^2)) of which the data see only b @ `seen`, with unit information.

    `seen` moves with the loadings. So the mixtures of b that the data fix stay put while the loadings vary, where a
    fixed centring would leave a thin curved ridge. With A = diag(sd) seen and K K' = I + A'A, the approximate
    posterior of b / sd has the square root I - A K'^-1 (K + I)^-1 A' (Andrews, 1968), whose determinant is 1 / det K.
    """

    name = "centred"

    def _frame(self, sd: Any, seen: Any) -> tuple[Any, Any, Any]:
        """A, K and K + I."""
        a, identity = sd[:, None] * seen, pt.eye(seen.shape[1])
        root = cholesky(a.T @ a + identity)
        return a, root, root + identity

    def forward(self, value: Any, *inputs: Any) -> Any:
        sd, seen, _ = _parameters(inputs)
        a, _, raised = self._frame(sd, seen)
        deviation = (value - self.backward(pt.zeros_like(value), *inputs)).reshape((-1, sd.size)) / sd
        return (deviation + deviation @ a @ solve_triangular(raised, a.T, lower=True)).ravel()

    def backward(self, value: Any, *inputs: Any) -> Any:
        sd, seen, pull = _parameters(inputs)
        (a, root, raised), scores = self._frame(sd, seen), value.reshape((-1, sd.size))
        difference = solve_triangular(root, pull.T, lower=True) - solve_triangular(raised, (scores @ a).T, lower=True)
        return (sd * (scores + (a @ solve_triangular(root.T, difference)).T)).ravel()

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        sd, seen, pull = _parameters(inputs)
        return pull.shape[0] * (pt.log(sd).sum() - pt.log(pt.diagonal(self._frame(sd, seen)[1])).sum())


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


def _cubed_root_op() -> OpFromGraph:
    """With its derivative by hand, which takes a third of the operations. Each is on a number for every visit."""
    x, unit = pt.dvector(), pt.dscalar()
    root = (x + pt.sqrt(x**2 + 1)) * unit

    def pullback(inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [3 * cotangents[0] * outputs[0] / pt.sqrt(inputs[0] ** 2 + 1), disconnected_type()]

    return OpFromGraph(
        [x, unit], [root * root**2], pullback=pullback, inline=True, connection_pattern=[[True], [False]]
    )


_cubed_root = _cubed_root_op()


class CubeRoot(Transform):
    """Sample a gamma variable through its cube root, which is nearly normal (Wilson and Hilferty, 1931).

    The root times `stretch` is (x + sqrt(x^2 + 1)) / 2: a softplus that needs no exponential.
    """

    name = "root"

    def __init__(self, stretch: float) -> None:
        self.stretch = stretch

    def forward(self, value: Any, *inputs: Any) -> Any:
        root = self.stretch * value ** (1 / 3)
        return root - 1 / (4 * root)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return _cubed_root(value, np.float64(0.5 / self.stretch))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(3) + pt.log(self.backward(value)) - pt.log1p(value**2) / 2


class Softplus(Transform):
    """Sample a positive variable through x, where it is a unit times softplus(2 x + usual / unit).

    Far above zero it thus moves along with `usual`.
    """

    name = "softplus"

    def forward(self, value: Any, *inputs: Any) -> Any:
        unit, usual = _parameters(inputs)
        return (_inverse_softplus(value / unit) - usual / unit) / 2

    def backward(self, value: Any, *inputs: Any) -> Any:
        unit, usual = _parameters(inputs)
        return unit * pt.softplus(2 * value + usual / unit)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        unit, usual = _parameters(inputs)
        return pt.log(2 * unit) + (2 * value + usual / unit) - pt.softplus(2 * value + usual / unit)


def _variable(name: str, transform: Transform, logp: Any, dist: Any, *parameters: Any) -> Any:
    """A PyMC transform sees only its variable's parameters, so these end with whatever else it needs."""

    def centre(_: Any, size: Any, *given: Any) -> Any:
        return transform.backward(0.0, None, *given, None)

    return pm.CustomDist(name, *parameters, logp=logp, dist=dist, support_point=centre, default_transform=transform)


def _normal_logp(value: Any, sd: Any, *_: Any) -> Any:
    return pm.logp(pm.Normal.dist(0, sd), value)


def _normal_dist(sd: Any, *rest: Any) -> Any:
    return pm.Normal.dist(0, sd, size=rest[-1])


def centred_normal(name: str, sd: Any, information: Any, pull: Any) -> Any:
    return _variable(name, Centring(), _normal_logp, _normal_dist, sd, information, pull)


def centred_effects(name: str, sd: Any, information: Any, pull: Any) -> Any:
    """Normal effects along the first axis of `pull`, which share `sd`. What depends on that alone is computed once."""

    def logp(value: Any, sd: Any, *_: Any) -> Any:
        return value**2 * (-0.5 / sd[0] ** 2) - pt.log(np.sqrt(2 * np.pi) * sd[0])

    return _variable(name, DeviationCentring(), logp, _normal_dist, pt.broadcast_to(sd, pull.shape), information, pull)


def projected_normal(name: str, sd: Any, seen: Any, pull: Any) -> Any:
    """Several vectors like `sd`, end to end. `seen` is (entry, component) and `pull` (vector, component)."""

    def dist(sd: Any, seen: Any, pull: Any, size: Any) -> Any:
        return pm.Normal.dist(0, pt.tile(sd, pull.shape[0]))

    def centre(_: Any, size: Any, sd: Any, seen: Any, pull: Any) -> Any:
        return ProjectedCentring().backward(pt.zeros(pull.shape[0] * sd.size), None, sd, seen, pull, None)

    return pm.CustomDist(
        name, sd, seen, pull,
        logp=lambda value, sd, *_: _normal_logp(value.reshape((-1, sd.size)), sd).sum(),
        dist=dist,
        support_point=centre,
        signature="(r),(r,k),(q,k)->(b)",
        default_transform=ProjectedCentring(),
    )  # fmt: skip


def _chi_logp(value: Any, df: Any, sd: Any, *_: Any) -> Any:
    normaliser = (df / 2 - 1) * np.log(2) + pt.gammaln(df / 2) + df * pt.log(sd)
    return (df - 1) * pt.log(value) - (value / sd) ** 2 / 2 - normaliser


def _chi(df: Any, sd: Any, *rest: Any) -> Any:
    return sd * pt.sqrt(pm.Gamma.dist(df / 2, 0.5, size=rest[-1]))


def centred_chi(name: str, df: Any, sd: Any, information: Any, pull: Any) -> Any:
    return _variable(name, RootCentring(), _chi_logp, _chi, df, sd, information, pull)


def residual_sd(name: str, df: Any, scale: Any, hidden: Any, usual: Any, unit: Any) -> Any:
    """Chi. With 2 df it is flat in the variance near zero. With 1 it favours zero, which few visits can't rule out."""
    return _variable(name, TotalVariance(), _chi_logp, _chi, df, scale, hidden, usual, unit)


def positive_flat(name: str, unit: Any, usual: Any) -> Any:
    """Latent data, whose whole density is in the likelihood. Draws from the prior don't use them."""

    def dist(unit: Any, usual: Any, size: Any) -> Any:
        return pm.HalfNormal.dist(unit, size=size)

    return _variable(name, Softplus(), lambda value, *_: pt.zeros_like(value), dist, unit, usual)


def flat_in_log(name: str, used: Any) -> Any:
    """Rates with a flat prior on their logs, of which each is about exponential given the data.

    One whose `used` is zero meets no data, and gets that distribution as its prior. Draws from the prior have it too.
    """
    return pm.CustomDist(
        name, used,
        logp=lambda value, used: pt.where(used > 0, -pt.log(value), -value),
        dist=lambda used, size: pm.Exponential.dist(pt.ones_like(used), size=size),
        default_transform=CubeRoot(RATE_STRETCH),
    )  # fmt: skip


def unit_gamma(name: str, shape: Any, size: Any, stretch: float) -> Any:
    """A long vector with mean 1. `pm.Gamma`'s checks of each entry would cost more than its density."""
    return pm.CustomDist(
        name, shape,
        logp=lambda value, a: (a - 1) * pt.log(value) - a * value + (a * pt.log(a) - pt.gammaln(a)),
        dist=lambda a, size: pm.Gamma.dist(a, a, size=size),
        shape=(size,),
        default_transform=CubeRoot(stretch),
    )  # fmt: skip
