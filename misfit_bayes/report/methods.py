"""A methods paragraph, written from what was run."""

from collections.abc import Iterator
from dataclasses import asdict

from misfit_bayes import __version__
from misfit_bayes.comparison.cross_validation import CrossValidation
from misfit_bayes.comparison.shapes import ShapeComparison
from misfit_bayes.comparison.side_by_side import Comparison
from misfit_bayes.data.covariates import missing_counts
from misfit_bayes.data.curves import Curves
from misfit_bayes.display import counted
from misfit_bayes.joint.result.fit import JointFit
from misfit_bayes.priors import Priors


def _comparison_sentences(comparison: Comparison) -> list[str]:
    pooled, two_stage = comparison.pooled, comparison.two_stage.imputations
    how = " in a Cox model" if comparison.fit.response.family.takes_followup else ""
    return [
        f"We drew {pooled.imputations.n} imputations of the trajectories from the posterior, regressed the outcome "
        f"on their first {pooled.n_components} principal scores{how}, and pooled by Rubin's rules.",
        f"For comparison we fitted {two_stage.source} (Petrovich, Reimherr and Daymont) with {two_stage.description}"
        f"{'' if two_stage.used_outcome else ', blind to the outcome'}.",
    ]


def _missing_sentence(data: Curves) -> str:
    if not (counts := missing_counts(data)):
        return ""
    blanks = ", ".join(f"{name} for {counted(count, 'subject')}" for name, count in counts.items())
    return (
        f"Covariates were missing ({blanks}). We took them to be missing at random, and imputed them within the joint "
        "model, by normal and multinomial regressions on the other covariates; the two-stage estimate and the test "
        "used chained equations."
    )


def _further_sentences(shapes: ShapeComparison | None, scored: CrossValidation | None) -> Iterator[str]:
    if shapes is not None:
        yield (
            f"We ranked {len(shapes.table)} shapes of the coefficient ({', '.join(shapes.fits)}) by leave-one-out "
            "prediction of the outcome, with Pareto-smoothed importance sampling."
        )
    if scored is not None:
        horizons = " and ".join(f"{horizon:g}" for horizon in scored.horizons)
        yield (
            f"Prediction was scored by {scored.predictions['fold'].nunique()}-fold cross-validation by subject"
            f"{f', for the risk by {horizons}, with weights for censoring' if horizons else ''}."
        )


def methods_paragraph(
    fit: JointFit,
    comparison: Comparison | None,
    shapes: ShapeComparison | None = None,
    cross_validation: CrossValidation | None = None,
) -> str:
    data, model, sampler, schema = fit.data, fit.model, fit.sampler, fit.data.schema
    family = fit.response.family
    noise = "Gaussian" if model.noise == "normal" else f"Student-t ({model.priors.noise_df:g} df)"
    # Fits saved in format 1, which have no count of restarts, sampled the scores of a categorical outcome.
    scores = "" if family.predictor_per_level and "restarts" not in sampler else ", with the scores integrated out"
    defaults = asdict(Priors())
    changed = ", ".join(
        f"{name} = {value:g}" for name, value in asdict(model.priors).items() if value != defaults[name]
    )
    sentences = [
        f"We analysed {data.n_visits:,} measurements of {' and '.join(schema.curves)} in {data.n_subjects:,} subjects, "
        f"over {schema.time} from {data.domain[0]:g} to {data.domain[1]:g}, with misfit_bayes {__version__}.",
        f"Trajectories were Gaussian processes with {fit.n_components} components "
        f"({'chosen from the data' if model.n_components == 'auto' else 'fixed in advance'}) on {model.n_basis} "
        "cubic spline "
        f"functions around a spline trend, observed with {noise} error.",
        f"The outcome, {schema.outcome}, followed {family.model_description} on the whole trajectory"
        + (
            f", with the event {fit.response.levels[1]!r}"
            if fit.response.levels and not fit.response.predicted_levels
            else ""
        )
        + (f" and the competing {' and '.join(map(repr, fit.response.levels[2:]))}" if schema.competing else "")
        + (f", from a landmark at {data.landmark:g}" if data.landmark is not None else "")
        + (f", with the exposure {schema.exposure}" if schema.exposure else "")
        + (
            f", adjusted for {', '.join(data.covariate_names)}, which could also shift the trajectories"
            if data.covariate_names
            else ""
        )
        + ".",
        *(f"{name} was modelled as its {scale}." for name, scale in schema.transforms.items()),
        *(
            f"The coefficient of {name} was taken to be {form.description}."
            for name, form in zip(schema.curves, fit.forms, strict=True)
            if form.description
        ),
        _missing_sentence(data),
        f"The intercept was corrected to a population prevalence of {model.prevalence:g}." if model.prevalence else "",
        f"Priors were the package's defaults{f', except {changed}' if changed else ''}.",
        "We then changed the PyMC model [describe how]." if fit.changed else "",
        f"The joint posterior was sampled with the No-U-Turn sampler of nutpie{scores}: {sampler['chains']} chains of "
        f"{sampler['draws']:,} draws "
        f"after {sampler['tune']:,} of warm-up, target acceptance {sampler['target_accept']:.3g}, seed "
        f"{sampler['random_seed']}.",
        fit.checks.verdict,
        *(_comparison_sentences(comparison) if comparison else []),
        "The association was tested by a weighted score test on trajectories predicted without the outcome.",
        *_further_sentences(shapes, cross_validation),
    ]
    return " ".join(filter(None, sentences))
