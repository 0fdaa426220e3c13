"""The built model in PyMC's tools, and a changed one through the pipeline."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import misfit_bayes as mb
from misfit_bayes.inference.target import Target
from misfit_bayes.joint.groups import log_likelihood
from misfit_bayes.model.changed import Changed
from misfit_bayes.model.parameters import Writer
from tests.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
PYTHON = {"mode": "FAST_COMPILE"}  # These small graphs run sooner than they compile.


@pytest.fixture(scope="module")
def data():
    return mb.datasets.pbc()


def with_assay(model):
    bias = pm.Normal("bias", 0, 0.001, shape=2)
    pm.Normal("assay", model["noise_sd"] + bias[0], 0.002, observed=0.25)
    pm.Deterministic("doubled", 2 * model["beta"], dims="time")


@pytest.fixture(scope="module")
def changed(data):
    with mb.JointModel().build(data) as model:
        with_assay(model)
    return mb.JointModel().fit(data, 1, model=model, progressbar=False)


@cache
def built(fit):
    """The data, inputs and model of fewer subjects than the cached program was made from."""
    data = fit.data.take(np.arange(90))
    inputs = fit.model._prepare(data)[0]
    return data, inputs, fit.model._build(inputs)


@cache
def evaluated(fit):
    """By PyMC: the log density, each subject's parts, and the variables.

    They are at the sampler's start, at a step from that, and at a step from PyMC's own start.
    """
    _, inputs, model = built(fit)
    variables = Writer(model, inputs).drawn_variables() | {"beta": model["beta"]}
    terms = model.logp([model["outcome"], model["visits"], *model.free_RVs, *model.potentials], sum=False)
    outputs = [sum(term.sum() for term in terms), *terms[:2]]
    outputs += model.replace_rvs_by_values(list(variables.values()))
    function = model.compile_fn(outputs, inputs=model.value_vars, **PYTHON)
    ours = {model.rvs_to_values[model[name]].name: start for name, start in inputs.point.items()}
    steps = (ours, 0), (ours, 0.05), (model.initial_point(), 0.05)
    points = [{name: at + step for name, at in start.items()} for start, step in steps]
    return [dict(zip(("density", "outcome", "visits", *variables), function(point), strict=True)) for point in points]


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("student_t", "censored", "matched")])
def test_the_built_model_has_each_subjects_log_likelihood(fitted, name):
    fit = fitted(name)[1]
    inputs, found = built(fit)[1], evaluated(fit)[2]
    draws = inputs.unpack({name: value[None] for name, value in found.items()})
    parts = log_likelihood(fit.scores(draws, inputs.problem), np.random.default_rng(0))
    outcome, visits = (part[0, inputs.problem.rank] for part in parts)
    np.testing.assert_allclose(found["outcome"], outcome, atol=0.03 if fit.bends else 1e-4)  # Their rules differ.
    np.testing.assert_allclose(found["visits"], visits, atol=1e-5)
    np.testing.assert_allclose(found["beta"], inputs.units.dataset(draws, 1, 0.0)["beta"].squeeze(), atol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_the_sampler_has_the_density_that_pymc_gives_the_built_model(fitted, name):
    """Its program may have been made from other data, and reads the visits once where PyMC reads them twice."""
    fit = fitted(name)[1]
    target, (low, high, _) = replace(Target.of(built(fit)[1]), resolution=1), evaluated(fit)
    rise = target(target.start + 0.05)[0] - target(target.start)[0]
    assert rise == pytest.approx(high["density"] - low["density"], abs=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_prior_predictive_sampling_gives_data_of_the_right_shape(fitted, name):
    data, _, model = built(fitted(name)[1])
    drawn = pm.sample_prior_predictive(3, model.copy(), random_seed=1, compile_kwargs=PYTHON)["prior_predictive"]
    assert dict(drawn.sizes) == {"chain": 1, "draw": 3, "subject": 90, "visit": data.n_visits}
    assert (drawn["visits"].std("draw") > 0).mean() > (0.5 if name == "censored" else 0.999)


@pytest.mark.filterwarnings("ignore:The following trace variables")
def test_pymc_computes_the_log_likelihood_and_predictive_draws(data):
    model = mb.JointModel().build(data)
    start = model.compile_fn(model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars, **PYTHON)
    values = zip(model.free_RVs, start(model.initial_point()), strict=True)
    idata = az.from_dict({"posterior": {each.name: np.tile(value, (1, 50, 1)) for each, value in values}})
    pm.compute_log_likelihood(idata, model=model, progressbar=False, compile_kwargs=PYTHON)
    assert idata["log_likelihood"]["visits"].shape == idata["log_likelihood"]["outcome"].shape == (1, 50, 179)
    drawn = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False, compile_kwargs=PYTHON)
    chance = np.exp(idata["log_likelihood"]["outcome"].to_numpy())
    risk = np.where(data.outcome == 1, chance, 1 - chance).mean()
    assert float(drawn["posterior_predictive"]["outcome"].mean()) == pytest.approx(risk, abs=0.04)
    assert float(drawn["posterior_predictive"]["visits"].std()) == pytest.approx(data.value.std(), rel=0.1)


def outcome_log_likelihood(model):
    return model.compile_fn(model.logp([model["outcome"]]), inputs=model.value_vars, on_unused_input="ignore", **PYTHON)


def test_do_and_observe_reach_the_likelihood(data):
    model = mb.JointModel().build(data)
    point = model.initial_point()
    null, flipped = pm.do(model, {"beta": np.zeros(101)}), pm.observe(model, {"outcome": 1 - data.outcome.astype(int)})
    share = data.outcome.mean()
    crude = data.n_subjects * (share * np.log(share) + (1 - share) * np.log(1 - share))
    assert outcome_log_likelihood(null)(point) == pytest.approx(crude, abs=1e-4)
    assert outcome_log_likelihood(flipped)(point) < crude < outcome_log_likelihood(model)(point)


def test_setting_shorter_data_is_refused(data):
    model = mb.JointModel().build(data)
    pm.set_data({"data_loading_index": model["data_loading_index"].get_value()[:, :-1]}, model)
    with pytest.raises(ValueError, match="not aligned"):
        outcome_log_likelihood(model)(model.initial_point())
    with pytest.raises(mb.InputError, match="its data were set anew"):
        mb.JointModel().fit(data, model=model)


def test_an_outside_measurement_moves_the_fit_as_importance_weights_say(changed, pbc_fit):
    assert changed.converged
    base, noise = pbc_fit.parameters().loc["noise_sd"], changed.parameters().loc["noise_sd"]
    weight = base["sd"] ** -2 / (base["sd"] ** -2 + 1 / (0.002**2 + 0.001**2))
    assert noise["estimate"] == pytest.approx(weight * base["estimate"] + (1 - weight) * 0.25, abs=0.002)
    assert noise["sd"] == pytest.approx(0.0022, rel=0.15)


def test_variables_that_do_leaves_idle_are_not_sampled(data):
    model = pm.do(mb.JointModel().build(data), {"noise_sd": 0.25, "beta": np.zeros(101)})
    sampled = Changed.of(model, mb.JointModel()._prepare(data)[0]).point
    assert set(sampled) == {"decay", "loading_pivots", "loading_entries", "mean_coefficients", "linear_coefficients"}


def test_the_users_variables_join_the_posterior_and_the_checks(changed):
    posterior = changed.idata["posterior"]
    xr.testing.assert_allclose(posterior["doubled"], 2 * posterior["beta"])
    assert {"bias", "doubled"} < set(changed.checks.table.index)
    assert "bias[1]" in changed.parameters().index
    assert "bias" in changed.to_arviz()["posterior"]
    assert "adds 'assay', 'bias'" in repr(changed)


def test_a_changed_fit_is_whole_after_saving(changed, tmp_path):
    changed.save(tmp_path / "fit.nc")
    loaded = mb.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(loaded.idata, changed.idata)
    assert loaded.changed
    assert loaded.predict(loaded.data).equals(changed.predict(changed.data))
    assert mb.compare(loaded, n_imputations=5).table.equals(mb.compare(changed, n_imputations=5).table)


def test_steps_that_refit_say_that_they_cannot_keep_the_change(changed):
    result = mb.sensitivity_analysis(changed, ["noise", "outcome"], n_imputations=5, progressbar=False)
    assert "Not run, Student-t noise: a refit can't carry your changes" in repr(result)
    assert "outcome" in result.table["kind"].tolist()
    with pytest.raises(mb.InputError, match="can't carry your changes"):
        mb.cross_validate(changed)


@pytest.mark.parametrize(
    "other",
    [
        lambda data: replace(data, value=2 * data.value),
        lambda data: replace(data, outcome=data.outcome[::-1]),
        lambda data: replace(data, time=data.time / 2),
        lambda data: data.take(np.arange(100)),
    ],
)
def test_a_model_of_other_data_is_refused(data, other):
    with pytest.raises(mb.InputError, match="other data"):
        mb.JointModel().fit(data, model=mb.JointModel().build(other(data)))


@pytest.mark.parametrize("settings", [{"priors": {"beta_scale": 1}}, {"family": "poisson"}, {"n_components": 2}])
def test_a_model_with_other_settings_is_refused(data, settings):
    with pytest.raises(mb.InputError, match="other settings"):
        mb.JointModel().fit(data, model=mb.JointModel(**settings).build(data))


def test_a_model_that_build_did_not_make_is_refused(data):
    with pytest.raises(mb.InputError, match="did not come from build"):
        mb.JointModel().fit(data, model=pm.Model())


def test_a_change_given_as_a_function_is_the_same_fit_and_reaches_every_refit(data, changed, tmp_path):
    mb.JointModel(change=with_assay).fit(data, 1, progressbar=False).save(tmp_path / "fit.nc")
    with pytest.raises(mb.InputError, match=r"mb\.load\(change=\)"):
        mb.cross_validate(mb.load(tmp_path / "fit.nc"))
    fit = mb.load(tmp_path / "fit.nc", change=with_assay)
    xr.testing.assert_equal(fit.idata["posterior"].to_dataset(), changed.idata["posterior"].to_dataset())
    for refit in mb.compare_shapes(fit, shapes=["constant", "last"], random_seed=1).fits.values():
        assert refit.parameters().loc["noise_sd", "estimate"] == pytest.approx(0.25, abs=0.01)


def test_changed_fits_in_threads_leave_pytensors_flags_as_they_were(data):
    def flags():
        return {name: getattr(pytensor.config, name) for name in ("cxx", "traceback__limit", "optdb__max_use_ratio")}

    def target(delay):
        time.sleep(delay)  # So that the first to begin is also the first to end.
        return Target.of(inputs, Changed.of(model._build(inputs), inputs))

    model, before = mb.JointModel(change=with_assay), flags()
    inputs = model._prepare(data)[0]
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(target, [0, 0.3])
    assert flags() == before
    assert first(first.start)[0] == pytest.approx(second(first.start)[0])


def test_a_change_may_return_another_model(data):
    model = mb.JointModel(change=lambda model: pm.do(model, {"noise_sd": 0.25})).build(data)
    assert model["noise_sd"].eval(**PYTHON) == 0.25


def test_a_change_is_given_in_one_way(data):
    with pytest.raises(mb.InputError, match="either as change= or in model="):
        mb.JointModel(change=with_assay).fit(data, model=pm.Model())


def ordered_logistic(eta):
    ordered = pm.distributions.transforms.ordered
    return pm.OrderedLogistic.dist(eta, pm.Normal("cuts", [-1, 1], 2, transform=ordered))


@pytest.mark.parametrize("settings", [{"family": ordered_logistic}, {"change": lambda _: pm.Normal("u", shape=4)}])
def test_a_users_model_has_the_density_that_pymc_gives_it_and_its_gradient(settings):
    """PyTensor fuses these graphs into ones that list a node twice."""
    data = mb.simulation.glm("ordinal", 60, random_seed=1).data
    data, joint = replace(data, outcome=np.minimum(data.outcome, 2)), mb.JointModel(**settings)
    inputs, model = joint._prepare(data)[0], joint.build(data)
    target = replace(Target.of(inputs, joint.change and Changed.of(model, inputs)), resolution=1)
    logp, names = model.compile_logp(**PYTHON), [model.rvs_to_values[model[each]].name for each in target.point]
    low, high = (
        logp({each: at + step for each, at in zip(names, target.point.values(), strict=True)}) for step in (-1e-5, 1e-5)
    )
    assert target(target.start)[1].sum() == pytest.approx((high - low) / 2e-5, rel=1e-5)
