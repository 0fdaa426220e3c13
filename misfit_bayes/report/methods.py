"""A methods paragraph, written from what was run."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from misfit_bayes.comparison.cross_validation import CrossValidation
from misfit_bayes.comparison.result import Comparison
from misfit_bayes.comparison.shapes import ShapeComparison
from misfit_bayes.data.covariates import missing_counts
from misfit_bayes.data.curves import Curves
from misfit_bayes.display import counted, format_number, in_words
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.notes import weights_description
from misfit_bayes.pooling.imputations import Imputations
from misfit_bayes.priors import Priors
from misfit_bayes.results.labels import level_label, outcome_label
from misfit_bayes.results.wording import wording

_SCALE_WORDS = {"log": "logarithm", "sqrt": "square root"}


def _data_sentences(fit: JointFit) -> Iterator[str]:
    data, counts = fit.data, fit.data.visit_counts
    start, stop = (format_number(end, 4) for end in data.domain)
    measured = in_words(
        f"{counted(own.sum(), 'measurement')} of {name} in {counted(np.count_nonzero(own), 'subject')}"
        for name, own in zip(data.schema.curves, counts.T, strict=True)
    )
    yield (
        f"We analysed {measured}, with {data.schema.time} between {start} and {stop}, using misfit_bayes "
        f"{fit.idata['posterior'].attrs['inference_library_version']}, which writes the model in PyMC."
    )
    if unseen := np.count_nonzero(~counts.any(axis=1)):
        yield (
            f"We also kept {counted(unseen, 'subject')} with no measurement in that period, whose trajectories were "
            f"imputed, which makes {data.n_subjects:,} in all."
        )


def _curve_sentences(fit: JointFit) -> Iterator[str]:
    model = fit.model
    noise = "Gaussian" if model.noise == "normal" else f"Student-t ({model.priors.noise_df:g} df)"
    if any(np.ptp(trend.smooth.heights) for trend in fit.scaling.trends.by_curve):  # Fits saved in format 1 have none.
        yield "The trend over time was estimated first, by a natural cubic spline, and taken from the measurements."
    yield (
        f"In the joint model, trajectories were Gaussian processes with an unknown mean and "
        f"{counted(fit.n_components, 'component')} "
        f"({'chosen from the data' if model.n_components == 'auto' else 'fixed in advance'}), on {model.n_basis} "
        f"cubic spline functions, observed with {noise} error."
    )


def _exclusion_sentence(data: Curves) -> str:
    """Rows of other quantities are no loss. Nor, with a column for each curve, is a cell that was not measured then."""
    blanks = [f"had no recorded {name}" for name in data.schema.values if len(data.schema.values) > 1]
    harmless = ("measured other quantities", *blanks)
    nouns = {"subject": "subject", "visit": "measurement"}
    parts = [
        f"{counted(count, nouns[unit])} {'who' if unit == 'subject' else 'that'} {why}"
        for count, unit, why in data.exclusions
        if not why.startswith(harmless)
    ]
    return f"We left out {'; '.join(parts)}." if parts else ""


def _outcome_sentences(fit: JointFit) -> Iterator[str]:
    data, response = fit.data, fit.response
    known = ~np.isnan(response.y)
    y, total = response.y[known], f"{known.sum():,}"
    if not known.all():
        yield f"The outcome was missing for {counted((~known).sum(), 'subject')}, whose other data were still used."
    if response.levels:
        first, counts = int(not response.predicted_levels), np.bincount(y.astype(int), minlength=len(response.levels))
        names = [level_label(data, response, level) for level in response.levels[first:]]
        names = [f"the event ({names[0]})"] if len(names) == 1 else names
        events = [
            f"{count:,} ({format_number(100 * count / len(y), 2)}%) had {name}"
            for name, count in zip(names, counts[first:], strict=True)
        ]
        events += [f"{counts[0]:,} were censored" if counts[0] != 1 else "1 was censored"] * (data.followup is not None)
        yield f"Of {total} subjects, {in_words(events)}."
    else:
        yield f"The mean of {data.schema.outcome} was {format_number(y.mean())} (sd {format_number(y.std(ddof=1))})."
    if data.followup is not None and data.landmark is not None:
        yield (
            f"Follow-up began at a landmark, when {data.schema.time} was {format_number(data.landmark, 6)}. The "
            f"median time from there to an event or censoring was {format_number(np.median(data.followup[known]))}."
        )
    elif data.followup is not None:
        start = f"each subject's entry ({data.schema.entry})" if data.schema.entry else format_number(data.domain[0], 6)
        yield (
            f"Time at risk began at {start}, and its median length was "
            f"{format_number(np.median((data.followup - data.entries)[known]))}."
        )


def _history_words(fit: JointFit) -> str:
    """What the outcome depends on."""
    if not (history := fit.response.history):
        return "the whole trajectory"
    past = "its past" if fit.model.window is None else f"the last {fit.model.window:g} of {fit.data.schema.time}"
    words = {
        "value": "the current true value of {}",
        "slope": "the current slope of {}",
        "average": "the average of {} over {}",
        "weighted": "an exponentially weighted average of {} over {} (with an estimated rate of decay)",
    }
    pairs = zip(*np.nonzero(history.used), strict=True)
    parts = [words[history.kinds[kind]].format(fit.data.schema.curves[curve], past) for curve, kind in pairs]
    return in_words(parts) if parts else "no trajectory"


def _model_sentence(fit: JointFit) -> str:
    schema, response = fit.data.schema, fit.response
    outcome = schema.outcome if schema.competing else outcome_label(fit.data, response)
    if response.predicted_levels and not response.categories:
        outcome += f", in the order {' < '.join(response.levels)}"
    model = wording(response.family).model.rstrip(",")
    sentence = f"We related the outcome ({outcome}) to {_history_words(fit)} by {model}"
    if fit.draws.residual_sd.size:
        sentence += ", allowing for extra dispersion" + " and zeros" * ("extra_zeros" in fit.idata["posterior"])
    if schema.exposure:
        sentence += f", with the exposure {schema.exposure}"
    if schema.covariates:
        terms = f"the terms {schema.formula.text}" if schema.formula else in_words(schema.covariates)
        sentence += f", adjusted for {terms}, which could also shift the trajectories"
    return f"{sentence}."


def _effects_sentence(fit: JointFit) -> str:
    sentence = "We report posterior means (of the log, for a ratio) with equal-tailed 95% credible intervals."
    if fit.response.history:
        return sentence
    return (
        f"{sentence} A level effect compares subjects whose trajectories differ by a constant, and a rise effect those "
        "whose trajectories differ by a straight line with an average of zero."
    )


def _structure_sentences(fit: JointFit) -> Iterator[str]:
    if name := fit.data.schema.cluster:
        each = f"Each of the {fit.problem.n_clusters:,} clusters ({name}) had a normal random intercept, and"
        each = f"We conditioned on the matched sets ({name}), and gave each" if fit.data.schema.matched else each
        yield f"{each} independent normal random effects on the components of the trajectories."
    for curve, kind in fit.response.bent:
        yield (
            f"The effect of the {'average' if kind == 'level' else 'linear rise'} of {fit.data.schema.curves[curve]} "
            "was a natural cubic spline, shrunk towards a straight line."
        )
    if groups := fit.response.groups:
        effect = "effects" if fit.response.history else "coefficient function"
        yield (
            f"Each level of {groups.variable.name} had its own {effect}, and its own mean, covariance and "
            "measurement error of the trajectories."
        )


def _measurement_sentences(fit: JointFit) -> Iterator[str]:
    data = fit.data
    for curve, (name, noise_sd) in enumerate(zip(data.schema.curves, fit.model.known_noise(data), strict=True)):
        if count := np.count_nonzero(data.sides[data.visit_curve == curve]):
            yield f"We treated {counted(count, 'value')} of {name} at or beyond a limit of measurement as censored."
        if n_waves := len(fit.scaling.waves[curve]):
            yield (
                f"We took {name} to be nearly linear between its {n_waves} waves, with a Wishart prior, centred on an "
                "exponential correlation, for the covariance of its true values there."
            )
        if np.isfinite(noise_sd):
            yield f"The sd of the measurement error of {data.curve_label(name)} was fixed at {noise_sd:g}."


def _sampler_sentences(fit: JointFit) -> str:
    sampler, subject, weights = fit.sampler, "The joint posterior", ""
    # Fits saved in format 1, which have no count of restarts, sampled the scores of a categorical outcome.
    sampled_scores = fit.response.family.predictor_per_level and "restarts" not in sampler
    scores = "" if sampled_scores else ", with the scores integrated out"
    scores += " by sequential moment matching" * bool(fit.response.history)
    if sampler.get("method") == "importance":
        subject = "A fitted approximation to the joint posterior"
        weights = f" Its draws were resampled by their {weights_description(sampler)}."
    return (
        f"{subject} was sampled with the No-U-Turn sampler of nutpie{scores}: "
        f"{counted(sampler['chains'], 'chain')} of {sampler['draws']:,} draws after {sampler['tune']:,} of warm-up, "
        f"target acceptance {sampler['target_accept']:.3g}, seed {sampler['random_seed']}.{weights}"
    )


def _comparison_sentences(comparison: Comparison) -> list[str]:
    pooled, two_stage = comparison.pooled, comparison.two_stage.imputations
    if comparison.fit.response.history:
        return [
            f"We drew {pooled.imputations.n} imputations of the trajectories from the posterior, entered each in a Cox "
            "model as a time-varying covariate, and pooled by Rubin's rules.",
            "For comparison we fitted Cox models on trajectories predicted from the earlier visits alone (regression "
            "calibration), and on the last measured value.",
            *_first_stage_sentences(two_stage),
        ]
    how = " in a Cox model" if comparison.fit.response.family.takes_followup else ""
    return [
        f"We drew {pooled.imputations.n} imputations of the trajectories from the posterior, regressed the outcome "
        f"on their first {counted(pooled.n_components, 'principal score')}{how}, and pooled by Rubin's rules.",
        f"For comparison we fitted {two_stage.source} (Petrovich, Reimherr and Daymont) with {two_stage.description}"
        f"{'' if two_stage.used_outcome else ', blind to the outcome'}.",
        *_first_stage_sentences(two_stage),
    ]


def _first_stage_sentences(two_stage: Imputations) -> Iterator[str]:
    if two_stage.bootstrapped:
        yield "The two-stage intervals include the error of the trajectories' model, by a one-step bootstrap."
    if two_stage.model_errors and two_stage.response.family.takes_followup:
        yield "The two-stage hazard ratios were corrected for the unseen part of each trajectory, taken as a frailty."


def _missing_sentence(data: Curves) -> str:
    if not (counts := missing_counts(data)):
        return ""
    blanks = in_words(f"{name} for {counted(count, 'subject')}" for name, count in counts.items())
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
        horizons = scored.horizons and in_words(format_number(horizon, 4) for horizon in scored.horizons)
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
    data, model, schema = fit.data, fit.model, fit.data.schema
    defaults = asdict(Priors())
    changed = [f"{name} = {value:g}" for name, value in asdict(model.priors).items() if value != defaults[name]]
    sentences = [
        *_data_sentences(fit),
        _exclusion_sentence(data),
        *_outcome_sentences(fit),
        *_curve_sentences(fit),
        _model_sentence(fit),
        *_structure_sentences(fit),
        *(f"We modelled the {_SCALE_WORDS[scale]} of {name}." for name, scale in schema.transforms.items()),
        *(
            f"The coefficient of {name} was taken to be {form.description}."
            for name, form in zip(schema.curves, fit.forms, strict=True)
            if form.description
        ),
        *_measurement_sentences(fit),
        _missing_sentence(data),
        f"The intercept was corrected to a population prevalence of {model.prevalence:g}." if model.prevalence else "",
        f"Priors were the package's defaults{f', except {", ".join(changed)}' if changed else ''}.",
        _effects_sentence(fit),
        "We then changed the PyMC model [describe how]." if fit.changed else "",
        _sampler_sentences(fit),
        fit.checks.verdict,
        *(_comparison_sentences(comparison) if comparison else []),
        f"The association was tested by a {'Wald' if fit.response.history else 'weighted score'} test on trajectories "
        "predicted without the outcome.",
        *_further_sentences(shapes, cross_validation),
    ]
    return " ".join(filter(None, sentences))
