"""A fitted joint model."""

import os
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from misfit_bayes.association import association_test
from misfit_bayes.data.bends import Bends
from misfit_bayes.display import Block
from misfit_bayes.errors import MAX_IMPUTATIONS, InputError, check_count, check_probability, warn
from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.joint.assumptions import assumptions
from misfit_bayes.joint.beta import DrawnBeta, ProjectedBeta
from misfit_bayes.joint.covariate_paths import mean_curves, mediation
from misfit_bayes.joint.groups import CURVE_PRIORS, make_groups
from misfit_bayes.joint.hazard_check import hazard_check
from misfit_bayes.joint.new_subjects import NewSubjects
from misfit_bayes.joint.storage import save
from misfit_bayes.numerics.samples import spaced, summarise
from misfit_bayes.parallel import Seed, one_blas_thread, resolve_seed, stream
from misfit_bayes.pooling.imputations import Imputations, count_components
from misfit_bayes.results.dose_response import Interval
from misfit_bayes.results.hypothesis import HypothesisTest, in_p
from misfit_bayes.results.labels import mark, with_betas, with_curves
from misfit_bayes.results.prediction import Predictor
from misfit_bayes.shapes import Form
from misfit_bayes.standard.scores import Scores
from misfit_bayes.standard.settings import Settings

_FIRST_PARAMETERS = ("intercept", "covariate_effect", "noise_sd")
_LONGEST_PARAMETER = 100
_UNLISTED_DIMS = {"time", "followup", "component", "cluster", "bend_function", "history", "subject"}


class JointFit[Model: Settings](NewSubjects[Model], DrawnBeta, Predictor):
    """The result of `JointModel.fit`.

    Attributes
    ----------
    idata
        An ArviZ DataTree in the user's units. `add_groups` adds the likelihood, prior and predictive groups.
    model, data
        What was fitted.
    draws
        The sampler's own parameters, on the standardised scale.
    sampler
        The settings of the run that made the draws, and the seed. Its "method" is "nuts", or "importance" with the
        weights' "efficiency" and "pareto_k". "refits" are the settings that `cross_validate` and the like repeat.
    notes
        What was chosen, and why.
    """

    @property
    def pooled_components(self) -> int:
        """The default for pooled regressions: two for each curve, if the model has that many scores."""
        return int(np.clip(self._components_each, 1, 2))

    @property
    def _components_each(self) -> int:
        return min(self.components_by_curve or [self.n_components // self.data.n_curves])

    def diagnostics(self) -> Diagnostics:
        """R-hat, bulk and tail ESS and divergences, with advice if any of them fails."""
        return self.checks

    @cached_property
    def association(self) -> HypothesisTest:
        """`association_test` on the fitted data."""
        return association_test(self.data, self.response.family, by=self.model.by, nonlinear=self.model.nonlinear)

    @property
    def forms(self) -> tuple[Form, ...]:
        return self.units.forms

    def _prior_marks(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """With information I and prior covariance D, a normal posterior's covariance V is V I V + V D^-1 V.

        The share is that of the second term. D is averaged over the draws of the prior's scales.
        """
        root = self.units.beta_prior.root(np.sqrt((self.draws.beta_scale**2).mean(axis=0)))
        whitened, values = self.draws.beta @ np.linalg.pinv(root, rtol=1e-10).T, self._functional_samples(weights)
        covariance = np.einsum("sqk,sqgr->qgrk", whitened, values - values.mean(axis=0)) / len(values)
        share = np.minimum((covariance**2).sum(axis=3) / (values.var(axis=0) + 1e-300), 1)
        return {"prior_share": share, "mostly_prior": share > 0.5}

    @property
    def bends(self) -> Bends | None:
        return self.units.bends

    def _dose_interval(self, on_beta: np.ndarray, on_bends: np.ndarray, prob: float) -> Interval:
        values = self._functional_samples(on_beta[None])[:, :, 0]
        values = values + np.tensordot(self.units.bend_coefficients(self.draws), on_bends, ([2, 3], [1, 2]))
        return Interval(
            values.mean(axis=0), values.std(axis=0, ddof=1), *summarise(values, prob).transpose(2, 0, 1)[1:]
        )

    def _bend_pvalues(self) -> np.ndarray:
        draws = np.moveaxis(self.units.bend_coefficients(self.draws), 0, 2)
        mean = draws.mean(axis=2, keepdims=True)
        statistic = mean @ np.linalg.solve((draws - mean).mT @ (draws - mean) / len(self.draws), mean.mT)
        return special.chdtrc(draws.shape[3], statistic[..., 0, 0])

    def _some_curves(self) -> np.ndarray:
        parts, rng = map(self.scores, self.draws.thin(10).chunks(self.data.n_visits)), stream(0)
        rows = np.concatenate([np.concatenate(part.curves(part.draw(rng, with_outcome=False))) for part in parts])
        return self.units.curves(rows).reshape(rows.shape)

    def projected(self, n_components: float = 2) -> ProjectedBeta:
        """The posterior of beta's projection on the first components, which pooled regressions estimate.

        That is P (P'CP)^-1 P'C beta, for each draw's components P and covariance C given the covariates. For one curve
        without covariates it is the orthogonal projection. Otherwise the components left out may correlate with those
        kept, which then take on some of their effect.
        """
        count = count_components(n_components, self.units.common_components(self.draws)[0])
        if count > self._components_each:
            cure = "Ask for fewer" if self._components_each else "Fit again with at least one for each curve"
            raise InputError(
                f"The fit has {self.n_components} components in all, too few for {count} in each curve. {cure}."
            )
        own, n_curves = self.units.own_components(self.draws)[..., :count], self.data.n_curves
        kept = np.einsum("sckj,cd->sckdj", own, np.eye(n_curves)).reshape(len(own), -1, n_curves * count)
        loadings = self.draws.loadings * self.units.size[:, None]  # (draw, row, score), and C = loadings loadings'.
        slopes = self.beta_draws.reshape(len(own), -1, loadings.shape[1]) @ loadings
        beta = (slopes @ np.linalg.pinv(kept.mT @ loadings) @ kept.mT).reshape(self.beta_draws.shape)
        return ProjectedBeta(self.data, self.response, self.basis, self.converged, beta)

    @one_blas_thread()
    def impute(self, n: int = 200, random_seed: Seed = None, *, use_outcome: bool = True) -> Imputations:
        """Draw every subject's curves from the posterior, under each of `n` evenly spaced parameter draws.

        These imputations are proper. With `use_outcome=False` they are given the visits alone, which pulls a
        regression on them towards zero.
        """
        if use_outcome:
            self.response.family.check_computable()
        seed, total = resolve_seed(random_seed), len(self.draws)
        chosen = spaced(total, check_count("n", n, 1, MAX_IMPUTATIONS))
        eigenvalues, components = self.units.common_components(self.draws)

        @lru_cache(maxsize=1)
        def drawn(m: int) -> tuple[Scores, np.ndarray]:
            scores = self.scores(self.draws[chosen[m : m + 1]])
            return scores, scores.draw(stream(seed, m), use_outcome)

        def draw(m: int) -> np.ndarray:
            scores, z = drawn(m)
            return self.units.curves(scores.curves(z)[0, self.problem.rank])

        def covariates(m: int) -> np.ndarray:
            scores, z = drawn(m)
            assert self.problem.gaps
            completed = self.problem.gaps.completed(scores.covariates(z)[0], self.scaling)
            return completed[self.problem.rank]

        repeats = []
        if n > total:
            repeats.append(f"There are more imputations than the {total} posterior draws, so draws repeat.")
        return Imputations(
            data=self.data,
            response=self.response,
            basis=self.basis,
            n=n,
            draw=draw,
            mean=self.units.curves(self.draws.mean.mean(axis=0)),
            components=components[..., : min(self.components_by_curve or [self.n_components])],
            eigenvalues=eigenvalues,
            source="the joint posterior" + (", blind to the outcome" if not use_outcome else ""),
            blind=self._blind_moments,
            association=lambda: self.association,
            converged=self.converged,
            prevalence=self.prevalence,
            used_outcome=use_outcome,
            test_caution="With few visits, pooled tests have little power. Use association_test.",
            notes=tuple(repeats),
            own_components=lambda m: self.units.own_components(self.draws[chosen[m : m + 1]])[0],
            trends=self.scaling.trends,
            bends=self.bends,
            imputed_covariates=covariates if self.data.lacks_covariates else None,
        )

    def mean_curves(self, covariate: str, prob: float = 0.95) -> xr.Dataset:
        """What a covariate does to the trajectory: the mean curves if everyone had each of its levels.

        A number is set to its quartiles. The result has `estimate`, `lower` and `upper` over group and time. Any
        transform is undone, which makes the estimate a median.
        """
        return mark(mean_curves(self, covariate, check_probability("prob", prob)), self.converged)

    def mediation(self, covariate: str, prob: float = 0.95) -> pd.DataFrame:
        """Split a covariate's `total` effect into a `direct` one, and an `indirect` one that goes through the curves.

        Each compares the mean outcomes of two whole populations, on the scale of the linear predictor. So in a trial,
        the total is what a regression on the arm alone estimates. The direct effect leaves the curves as they are at
        the reference level.

        They are causal only if the covariate comes before the curves, and the covariates hold every common cause of it,
        the curves and the outcome; randomising the covariate does not secure that for the last two.
        """
        table, assumed = mediation(self, covariate, check_probability("prob", prob))
        return mark(table, self.converged, assumed)

    @cached_property
    def _assumptions(self) -> pd.DataFrame:
        return assumptions(self)

    def assumptions(self) -> pd.DataFrame:
        """Test what the regression assumes: straight lines in each curve's level and rise and in each numeric
        covariate, the same effects at each level of a categorical one, the outcome's dispersion, and proportional odds
        or hazards.

        A row has its `pvalue`, whether it `holds`, and if not the `advice` that cures it. Each p-value is multiplied by
        the number of tests, so that a right model fails any at most 5% of the time. To hold is not to be proved.
        """
        self.response.family.check_computable()
        return mark(self._assumptions.copy(), self.converged)

    @property
    def failed_assumptions(self) -> list[str]:
        """A sentence on each."""
        if not self.response.family.can_compute:
            return []
        failed = self._assumptions[~self._assumptions["holds"]]
        lines = [f"An assumption fails ({in_p(row['pvalue'])}). {row['advice']}" for _, row in failed.iterrows()]
        return lines + ["One failure can cause others, so cure the first and look again."] * (len(lines) > 1)

    @property
    def _summary_caution(self) -> str:
        return "An assumption fails; see assumptions()" if self.failed_assumptions else ""

    def hazard_check(self, random_seed: Seed = 0) -> pd.DataFrame:
        """A posterior predictive check of proportional hazards, for each curve's level and rise, and each covariate.

        `statistic` is about a z-score of the trend in that term's effect over follow-up: positive if the effect grows.
        `lower` and `upper` hold 95% of those of event times simulated from the model, and `pvalue` is two-sided.
        `mb.plot_predictive_check(fit, "hazards")` draws this table.
        """
        return mark(hazard_check(self, self.level_and_rise(), resolve_seed(random_seed)), self.converged)

    def add_groups(self, *groups: str, random_seed: Seed = 0) -> xr.DataTree:
        """Add the groups that LOO, predictive checks and power-scaling need to `idata`, and return it.

        Parameters
        ----------
        groups
            Any of "log_likelihood", "log_prior", "posterior_predictive" and "prior" (with "prior_predictive").
            By default, all. The likelihood and predictive groups each hold "outcome" and "visits".
        """
        for name, group in make_groups(self, groups, resolve_seed(random_seed)).items():
            self.idata[name] = group
        return self.idata

    def to_arviz(self, random_seed: Seed = 0) -> xr.DataTree:
        """A small tree on which ArviZ's functions need no further arguments.

        Its posterior has the `level` and `rise` effects and the variables of `parameters`; one of yours called
        "level" becomes "your_level". The likelihood, observed and predictive groups hold the outcome alone, so LOO asks
        how well it is predicted from a subject's visits. To match, power-scaling sees only the priors of the outcome's
        regression: in `log_prior`, the term `less_curves` cancels those of the curves and the noise.
        """
        full = self.idata["posterior"].to_dataset()
        weights, names = self.effect_weights()
        dims = ("chain", "draw", "category", "curve", "effect")
        both = xr.DataArray(self.functionals(weights), {"effect": [name.split()[0] for name in names]}, dims)
        effects = with_curves(with_betas(both, self.response), self.data).to_dataset("effect")
        parameters = full[self._parameter_names]
        parameters = parameters.rename({name: f"your_{name}" for name in effects if name in parameters})
        posterior = effects.merge(parameters).assign_attrs(full.attrs)
        tree = {
            "posterior": mark(posterior, self.converged).drop_vars("converged", errors="ignore"),
            "sample_stats": self.idata["sample_stats"].to_dataset(),
            "observed_data": self.idata["observed_data"].to_dataset()[["outcome"]],
        }
        groups = ["log_prior", "log_likelihood", "posterior_predictive"]
        if self.response.family.can_compute:
            made = make_groups(self, groups, resolve_seed(random_seed))
        else:
            made = {name: self.idata[name].to_dataset() for name in groups if name in self.idata}
            if len(made) < len(groups):
                warn(
                    "LOO, predictive checks and power-scaling need the likelihood: use mb.load(path, family=function)."
                )
        for name, group in made.items():
            if name == "log_prior":
                tree[name] = group.assign(less_curves=-sum(group[term] for term in CURVE_PRIORS if term in group))
            else:
                tree[name] = group[["outcome"]]
        return xr.DataTree.from_dict(tree)

    @property
    def _parameter_names(self) -> list[str]:
        """Ours, and then the family's and the user's, unless they are functions of time, by subject, or long."""
        posterior = self.idata["posterior"].to_dataset().isel(chain=0, draw=0)
        short = [
            str(name)
            for name, array in posterior.items()
            if array.size <= _LONGEST_PARAMETER and not _UNLISTED_DIMS & set(array.dims)
        ]
        return list(dict.fromkeys([*(name for name in _FIRST_PARAMETERS if name in posterior), *short]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, the subjects' data and the settings to one netCDF file, atomically. See `load`."""
        save(self, path)

    def parameters(self, prob: float = 0.95) -> pd.DataFrame:
        """The intercept, the covariates' effects, the noise and any other parameters, with equal-tailed intervals."""
        posterior, rows = self.idata["posterior"].to_dataset(), {}
        for name in self._parameter_names:
            array = posterior[name]
            for index in np.ndindex(array.shape[2:]):
                labels = ", ".join(str(array[dim].to_numpy()[i]) for dim, i in zip(array.dims[2:], index, strict=True))
                values = array.to_numpy()[(..., *index)].ravel()
                mean, lower, upper = summarise(values, check_probability("prob", prob))
                rows[f"{name}[{labels}]" if labels else name] = (mean, (values - values[0]).std(ddof=1), lower, upper)
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "sd", "lower", "upper"])
        return mark(table.rename_axis("term"), self.converged)

    def other_parameters(self) -> pd.DataFrame:
        """The `parameters` that `summary` lacks, for print."""
        table = self.parameters().reset_index()
        return table[~table["term"].str.startswith("covariate_effect[")]

    def _covariate_effects(self, weights: np.ndarray, prob: float) -> np.ndarray:
        draws = self.idata["posterior"]["covariate_effect"].to_numpy() @ weights.T
        return summarise(draws.reshape(len(self.draws), -1), prob).reshape(self.response.n_predictors, -1, 3)

    def _summary(self) -> list[Block]:
        notes = list(self.notes)
        if self.prevalence:
            notes.append(f"The intercept and risks are corrected to a prevalence of {self.prevalence:g}.")
        if self.model.noise == "student_t":
            notes.append("With Student-t noise, noise_sd is the distribution's scale.")
        return [
            f"Joint model of {self.data.n_subjects:,} subjects and {self.data.n_visits:,} visits",
            *self.finding.splitlines(),
            *self.failed_assumptions,
            self.checks.verdict,
            *self.checks.advice,
            *self._effects_summary(),
            self.other_parameters(),
            *self.association._summary(),
            *notes,
            *self.data.notes,
        ]
