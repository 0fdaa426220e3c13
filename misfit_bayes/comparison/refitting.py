"""What a comparison that fits afresh starts from."""

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError, check_type
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.model import JointModel


def data_and_model(source: Curves | JointFit, model: JointModel | None, step: str) -> tuple[Curves, JointModel]:
    """A fit gives its data, and its settings unless `model` has others. `step` is the function that was called."""
    if isinstance(source, JointFit):
        if source.lacks_change and model is None:
            raise InputError(
                f"{step} fits afresh, and can't carry your changes to the PyMC model over. Give them as a function, in "
                f"JointModel(change=) and mb.load(change=). {step}(fit.data, fit.model) scores the unchanged model."
            )
        model, source = model or source.model, source.data
    check_type(source, Curves, "the result of read_curves, or a joint fit")
    check_type(model := model or JointModel(), JointModel, "a JointModel as model")
    return source, model
