"""What a comparison that fits afresh starts from."""

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError, check_type
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.model import JointModel
from misfit_bayes.joint.sampling import Sampling
from misfit_bayes.parallel import Seed


def refit_of(
    source: Curves | JointFit, model: JointModel | None, random_seed: Seed, cores: int | None, step: str
) -> tuple[Curves, JointModel, Sampling]:
    """A fit gives its data and its sampling, and its model unless there is another. `step` is the caller's name."""
    if not isinstance(source, JointFit):
        check_type(source, Curves, "the result of read_curves, or a joint fit")
    sampling = Sampling.like(source, random_seed, cores)
    if isinstance(source, JointFit):
        if source.lacks_change and model is None:
            raise InputError(
                f"{step} fits afresh, and can't carry your changes to the PyMC model over. Give them as a function, in "
                f"JointModel(change=) and mb.load(change=). {step}(fit.data, fit.model) scores the unchanged model."
            )
        model, source = model or source.model, source.data
    check_type(model := model or JointModel(), JointModel, "a JointModel as model")
    return source, model, sampling
