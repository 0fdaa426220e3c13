"""Each transform inverts, and has the Jacobian and the gradient that finite differences give."""

from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from misfit_bayes.transforms import Centring, CubeRoot, ProjectedCentring, RootCentring, TotalVariance

RNG = np.random.default_rng(0)
POSITIVE, POINT = RNG.uniform(0.5, 2, (5, 6)), RNG.normal(size=6)
TRANSFORMS = {
    Centring: POSITIVE[:3],
    RootCentring: POSITIVE[:4],
    TotalVariance: POSITIVE,
    partial(CubeRoot, 5.0): [],
    ProjectedCentring: [POSITIVE[0, :3], RNG.normal(0, 3, (3, 2)), RNG.normal(size=(2, 2))],
}


@pytest.fixture(autouse=True)
def _without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def evaluate(graph):
    return pytensor.function([], graph)()


@pytest.mark.parametrize("kind", TRANSFORMS)
def test_a_transform_inverts_and_has_its_jacobian(kind):
    transform, inputs = kind(), (None, *map(pt.as_tensor, TRANSFORMS[kind]), None)
    x = pt.dvector()
    backward = pytensor.function([x], transform.backward(x, *inputs))
    np.testing.assert_allclose(evaluate(transform.forward(pt.as_tensor(backward(POINT)), *inputs)), POINT)
    jacobian = [(backward(POINT + step) - backward(POINT - step)) / 2e-6 for step in 1e-6 * np.eye(6)]
    found = evaluate(transform.log_jac_det(pt.as_tensor(POINT), *inputs).sum())
    assert found == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)


def test_projected_centring_whitens_the_posterior_of_a_normal_likelihood():
    sd, seen, pull = TRANSFORMS[ProjectedCentring]
    inputs = (None, *map(pt.as_tensor, (sd, seen, pull[:1])), None)
    mean, *ends = (evaluate(ProjectedCentring().backward(pt.as_tensor(x), *inputs)) for x in np.eye(4, 3, -1))
    covariance = np.linalg.inv(np.diag(sd**-2) + seen @ seen.T)
    np.testing.assert_allclose(mean, covariance @ seen @ pull[0])
    np.testing.assert_allclose((ends - mean).T @ (ends - mean), covariance, atol=1e-12)


def test_projected_centring_has_the_right_gradient():
    sd, seen, pull = TRANSFORMS[ProjectedCentring]

    def both(x, sd, seen):
        inputs = (None, sd, seen, pt.as_tensor(pull), None)
        return ProjectedCentring().backward(x, *inputs) + ProjectedCentring().log_jac_det(x, *inputs)

    pytensor.gradient.verify_grad(both, [POINT, sd, seen], rng=RNG)


def test_the_cube_root_has_the_right_gradient():
    pytensor.gradient.verify_grad(CubeRoot(5.0).backward, [POINT], rng=RNG)
