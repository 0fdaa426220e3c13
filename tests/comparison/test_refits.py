"""Steps that fit again sample as the fit did."""

import pytest

import misfit_bayes as mb

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")

ASKED = {"draws": 30, "tune": 25, "chains": 3, "target_accept": 0.85}
STEPS = {
    "Folds": lambda fit, **options: mb.cross_validate(fit, folds=2, **options),
    "Shapes": lambda fit, **options: mb.compare_shapes(fit, shapes=["constant", "last"], **options),
    "Scenarios": lambda fit, **options: mb.sensitivity_analysis(fit, ["basis"], **options),
}


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    data, path = mb.simulation.linear(60, 4, random_seed=1).data, tmp_path_factory.mktemp("refits") / "fit.nc"
    mb.JointModel().fit(data, 7, progressbar=False, **ASKED).save(path)
    return mb.load(path)


@pytest.fixture
def refits(monkeypatch):
    """The `sampler` of each fit that is made."""
    seen, real = [], mb.JointModel._fit

    def recorded(*arguments, **options):
        seen.append((fit := real(*arguments, **options)).sampler)
        return fit

    monkeypatch.setattr(mb.JointModel, "_fit", recorded)
    return seen


@pytest.mark.parametrize("step", STEPS)
def test_refits_keep_the_sampling_and_the_seed_and_show_progress(loaded, refits, step, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    STEPS[step](loaded)
    assert [{name: each[name] for name in ASKED} for each in refits] == [ASKED, ASKED]
    assert min(each["random_seed"] for each in refits) == 7
    assert step in capsys.readouterr().err
    STEPS[step](loaded, random_seed=20, progressbar=False)
    assert min(each["random_seed"] for each in refits[2:]) == 20
    assert not capsys.readouterr().err


def test_draws_that_the_checks_chose_are_chosen_again(pbc_fit, refits):
    mb.sensitivity_analysis(pbc_fit, [mb.sensitivity.Refit("fewer", n_basis=7)], progressbar=False)
    assert refits[0]["chains"] * refits[0]["draws"] < len(pbc_fit.draws)
