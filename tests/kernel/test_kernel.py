"""The kernel against dense multivariate normals, and its gradient against finite differences."""

import numpy as np
import pytest
from scipy import linalg, stats

from misfit_bayes.families.registry import FAMILIES
from misfit_bayes.kernel import calls
from misfit_bayes.kernel.blocks import Blocks, in_lanes, pad
from misfit_bayes.kernel.codes import BY_SCALE, BY_VALUE

N, CURVES, K, P = 37, 2, 5, 2


def problem(n_components):
    rng = np.random.default_rng(n_components)
    counts = rng.integers(0, 5, (N, CURVES))
    counts[3] = 0
    cell = np.repeat(np.arange(counts.size), counts.ravel())
    basis, value, w = rng.normal(size=(len(cell), K)), rng.normal(size=len(cell)), rng.normal(size=(N, P))
    parameters = {
        "loadings": rng.normal(0, 0.4, (CURVES * K, n_components)),
        "mean": rng.normal(0, 0.3, CURVES * K),
        "noise_sd": np.array([0.5, 0.9]),
        "shift": rng.normal(0, 0.3, (P, n_components)),
        "slopes": rng.normal(0, 0.6, (1, n_components)),
        "linear": rng.normal(0, 0.3, P + 1),
        "dispersion": np.array([1.3]),
        "normaliser": np.zeros(1),
        "precision": np.zeros(0),
    }
    blocks = Blocks.arrange(counts, basis, value, w)
    rows = np.einsum("vc,vk->vck", np.eye(CURVES)[cell % CURVES], basis).reshape(len(cell), -1)
    return blocks, parameters, (cell // CURVES, cell % CURVES, rows, value, w)


def visits(blocks, parameters, scale):
    """The first arguments of each call. With a precision, each curve has scores of its own."""
    spans = np.array(
        [[0, 3], [3, 2]] if parameters["precision"].size else [[0, parameters["slopes"].shape[1]]] * CURVES
    )
    return *blocks.visits(spans)._replace(scale=scale), *blocks.strata, *parameters.values()


def evaluate(blocks, family, y, parameters, scale, offset):
    given = *visits(blocks, parameters, scale), pad(y, np.nan)[None], offset[:1], offset[1:]
    total, by_value, by_scale, _, *parts, by_y, by_mean, by_variance = calls.one_pass(
        FAMILIES[family].kernel_code, BY_VALUE + BY_SCALE, *given
    )
    return (
        total,
        dict(zip(parameters, parts, strict=True)),
        (by_value, by_scale),
        by_y[0],
        np.vstack([by_mean, by_variance]),
    )


def predictors(blocks, parameters, scale):
    return np.vstack(calls.predictors(*visits(blocks, parameters, scale)))


def two_predictors(grouped):
    blocks, p, _ = problem(5)
    rng = np.random.default_rng(2)
    p |= {"slopes": rng.normal(size=(2, 5)), "linear": rng.normal(size=(2, P + 1))}
    if grouped:
        p |= {"loadings": p["loadings"][:, :3].copy(), "precision": np.cov(rng.normal(size=(5, 9)))}
    return blocks, p


@pytest.mark.parametrize("n_components", [1, 4, 9])
def test_density_and_moments_equal_the_dense_normal(n_components):
    blocks, p, (subject, curve, rows, value, w) = problem(n_components)
    y = np.random.default_rng(0).normal(size=N)
    given = blocks.condition(*(p[name][None] for name in ("loadings", "mean", "noise_sd", "shift")))
    total = 0.0
    for i in range(N):
        mine, z0 = subject == i, w[i] @ p["shift"]
        psi = np.vstack([rows[mine] @ p["loadings"], p["slopes"]])
        mean = np.r_[rows[mine] @ p["mean"], p["linear"] @ np.r_[1, w[i]]] + psi @ z0
        covariance = psi @ psi.T + np.diag(np.r_[p["noise_sd"][curve[mine]], p["dispersion"]] ** 2)
        total += stats.multivariate_normal(mean, covariance).logpdf(np.r_[value[mine], y[i]])
        gain = np.linalg.solve(covariance[:-1, :-1], psi[:-1]).T
        np.testing.assert_allclose(given.mean[0, i], z0 + gain @ (value[mine] - mean[:-1]), atol=1e-10)
        np.testing.assert_allclose(
            given.root[0, i] @ given.root[0, i].T, np.eye(n_components) - gain @ psi[:-1], atol=1e-10
        )
        visits = stats.multivariate_normal(mean[:-1], covariance[:-1, :-1]).logpdf(value[mine]) if mine.any() else 0
        assert given.log_density[0, i] == pytest.approx(visits, abs=1e-10)
    constant = np.log(p["noise_sd"][curve]).sum() + (len(value) + N) * np.log(2 * np.pi) / 2
    assert evaluate(blocks, "gaussian", y, p, blocks.scale, pad(np.zeros((N, 2))).T)[0] - constant == pytest.approx(
        total, abs=1e-9
    )


@pytest.mark.parametrize("family", ["gaussian", "binary", "poisson", "gamma", "negative_binomial", "survival"])
def test_gradient_equals_finite_differences(family):
    (blocks, p, _), rng = problem(3), np.random.default_rng(1)
    y = rng.integers(0, 2 if family == "binary" else 6, N) + 0.5 * (family == "gamma")
    y = y / 6 if family == "survival" else y
    y[5] = np.nan
    scale, offset = blocks.scale * rng.uniform(0.5, 2, blocks.scale.size), pad(rng.uniform(size=(N, 2))).T.copy()
    _, gradient, (by_value, by_scale), by_y, by_offset = evaluate(blocks, family, y, p, scale, offset)

    def difference(array, index):
        values = []
        for step in (1e-5, -2e-5):
            array.flat[index] += step
            values.append(evaluate(blocks, family, y, p, scale, offset)[0])
        array.flat[index] += 1e-5
        return (values[0] - values[1]) / 2e-5

    for name, array in p.items():
        if (family, name) != ("survival", "dispersion"):
            wanted = [difference(array, i) for i in range(array.size)]
            np.testing.assert_allclose(gradient[name].ravel(), wanted, atol=2e-4, rtol=1e-5, err_msg=name)
    np.testing.assert_allclose(by_scale[blocks.position], [difference(scale, i) for i in blocks.position], atol=1e-4)
    wanted = [difference(blocks.value, i) for i in blocks.position]
    np.testing.assert_allclose(by_value[blocks.position], wanted, atol=1e-4)
    np.testing.assert_allclose(by_offset.ravel(), [difference(offset, i) for i in range(offset.size)], atol=1e-4)
    if family == "survival":
        np.testing.assert_allclose(by_y[:N][y > 0], [difference(y, i) for i in np.flatnonzero(y > 0)], atol=1e-3)


def test_scores_of_each_curves_own_give_what_the_same_shared_scores_give():
    blocks, p = two_predictors(grouped=True)
    root = np.linalg.cholesky(np.linalg.inv(p["precision"]))
    shared = p | {
        "precision": np.zeros(0),
        "loadings": linalg.block_diag(p["loadings"][:K], p["loadings"][K:, :2]) @ root,
        "shift": p["shift"] @ np.linalg.inv(root).T,
        "slopes": p["slopes"] @ root,
    }
    found = predictors(blocks, p | {"normaliser": np.linalg.slogdet(p["precision"][None])[1] / 2}, blocks.scale)
    np.testing.assert_allclose(found, predictors(blocks, shared, blocks.scale), atol=1e-9)


@pytest.mark.parametrize("grouped", [False, True])
def test_the_pullback_equals_finite_differences(grouped):
    (blocks, p), rng = two_predictors(grouped), np.random.default_rng(3)
    weights = rng.normal(size=predictors(blocks, p, blocks.scale).shape)
    parts = calls.pullback(0, *visits(blocks, p, blocks.scale), weights[0], weights[1:3], weights[3:])[3:]
    gradient = np.concatenate(parts, axis=None)
    for name in p:
        move = {each: rng.normal(size=array.shape) * (each == name) for each, array in p.items()}
        if grouped:
            move["precision"] += move["precision"].T
        ends = [
            predictors(blocks, {each: p[each] + step * move[each] for each in p}, blocks.scale)
            for step in (1e-6, -1e-6)
        ]
        along = gradient @ np.concatenate([array.ravel() for array in move.values()])
        assert along == pytest.approx((weights * (ends[0] - ends[1])).sum() / 2e-6, rel=1e-5, abs=1e-5), name


def test_parameters_of_the_wrong_size_are_refused():
    blocks, p = two_predictors(grouped=False)
    with pytest.raises(ValueError, match="don't fit together"):
        predictors(blocks, p | {"mean": p["mean"][:-1]}, blocks.scale)


def in_strata():
    """Three strata with their own noise, slopes and precision, and a prior mean for each subject."""
    (_, p, (subject, curve, rows, value, w)), rng = problem(3), np.random.default_rng(4)
    counts, stratum = np.bincount(subject * CURVES + curve, minlength=N * CURVES).reshape(N, -1), np.arange(N) % 5 % 3
    blocks = Blocks.arrange(counts, rows.reshape(-1, CURVES, K).sum(axis=1), value, w, stratum)
    precision = np.array([np.cov(rng.normal(size=(3, 9))) for _ in range(3)])
    p |= {"noise_sd": rng.uniform(0.4, 1, 3 * CURVES), "slopes": rng.normal(size=(3, 3))}
    p |= {"precision": precision.ravel(), "normaliser": np.linalg.slogdet(precision)[1] / 2}
    return blocks, p, rng.normal(size=(N, 3)), (subject, curve, rows, value, w)


def strata_inputs(blocks, p, prior):
    given = blocks.visits(np.array([[0, 3]] * CURVES))._replace(prior=in_lanes(prior, blocks.strata))
    return *given, *blocks.strata, *p.values()


def test_strata_and_prior_means_equal_the_dense_normal():
    blocks, p, prior, (subject, curve, rows, value, w) = in_strata()
    noise, precision = p["noise_sd"].reshape(3, -1), p["precision"].reshape(3, 3, 3)
    drawn = (each[None] for each in (p["loadings"], p["mean"], noise, p["shift"]))
    given = blocks.condition(*drawn, precision=precision[None], prior=prior[None])
    _, mean, variance = calls.predictors(*strata_inputs(blocks, p, prior))
    for i, own in enumerate(blocks.stratum):
        mine, z0, spread = subject == i, w[i] @ p["shift"] + prior[i], np.linalg.inv(precision[own])
        psi = rows[mine] @ p["loadings"]
        centre, covariance = (
            rows[mine] @ p["mean"] + psi @ z0,
            psi @ spread @ psi.T + np.diag(noise[own, curve[mine]] ** 2),
        )
        gain, slopes = np.linalg.solve(covariance, psi @ spread).T, p["slopes"][own]
        z = z0 + gain @ (value[mine] - centre)
        np.testing.assert_allclose(given.mean[0, i], z, atol=1e-9)
        assert mean[0, i] == pytest.approx(p["linear"] @ np.r_[1, w[i]] + slopes @ z)
        assert variance[0, i] == pytest.approx(slopes @ (spread - gain @ psi @ spread) @ slopes)
        wanted = stats.multivariate_normal(centre, covariance).logpdf(value[mine]) if mine.any() else 0
        assert given.log_density[0, i] == pytest.approx(wanted, abs=1e-9)


def test_the_gradient_in_strata_equals_finite_differences():
    (blocks, p, prior, _), rng = in_strata(), np.random.default_rng(5)
    rows = pad(1.0 * rng.integers(0, 2, N), np.nan)[None], *np.zeros((2, 1, len(pad(prior))))

    def run(p, prior):
        return calls.one_pass(FAMILIES["binary"].kernel_code, 0, *strata_inputs(blocks, p, prior), *rows)

    _, _, _, by_prior, *parts = run(p, prior)
    moves, step = (
        {name: 1e-6 * rng.normal(size=array.shape) for name, array in p.items()},
        1e-6 * rng.normal(size=(N, 3)),
    )
    moves["precision"] += moves["precision"].reshape(3, 3, 3).mT.ravel()
    ends = [run({name: p[name] + sign * moves[name] for name in p}, prior + sign * step)[0] for sign in (1, -1)]
    along = sum((part * move).sum() for part, move in zip(parts, moves.values(), strict=False))
    assert along + (by_prior * in_lanes(step, blocks.strata)).sum() == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-5)
