"""Every family and option, as (arguments of `simulation.glm`, settings of `JointModel`)."""

CASES = {
    "gaussian": ({"family": "gaussian", "confounding": 0.5}, {}),
    "binary": ({"family": "binary"}, {"prevalence": 0.05}),
    "poisson": ({"family": "poisson"}, {"n_basis": 7, "priors": {"beta_scale": 2}}),
    "negative_binomial": ({"family": "negative_binomial"}, {}),
    "gamma": ({"family": "gamma"}, {}),
    "categorical": ({"family": "categorical", "betas": [1.5, 0.0], "confounding": 0.5}, {"n_components": 3}),
    "ordinal": ({"family": "ordinal", "confounding": 0.5}, {}),
    "survival": ({"family": "survival", "betas": [1.0, 0.0], "confounding": 0.5}, {}),
    "student_t": ({"family": "gaussian"}, {"noise": "student_t"}),
    "one component": ({"family": "gaussian"}, {"n_components": 1}),
}
