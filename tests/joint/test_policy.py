"""Each branch of how sampling begins and goes on, without sampling."""

import pandas as pd
import pytest

from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.inference.nuts import Plan
from misfit_bayes.inference.policy import Next, Round, first_plan, next_step, proposal_plan, worth_refitting

FIRST = Plan(100, 600)


def after(plan=FIRST, r_hat=1.0, ess=1000.0, tail=1000.0, divergences=0, draws=600, steps=10, **more):
    table = pd.DataFrame({"r_hat": r_hat, "ess_bulk": ess, "ess_tail": tail}, index=["beta"])
    checks = Diagnostics(table, divergences, 4 * draws)
    return next_step(Round(checks, draws, steps, steps * draws, **more), plan)


def test_checks_that_pass_end_it():
    assert after() is None


@pytest.mark.parametrize("lack", [{"r_hat": 1.025}, {"ess": 160.0}, {"tail": 160.0}])
def test_chains_go_on_for_what_the_checks_lack_and_a_margin(lack):
    assert 2.5 < (600 + after(**lack).plan.draws) / 600 < 3.5


def test_a_near_miss_gets_few_more_draws():
    assert 150 < after(r_hat=1.0105).plan.draws < 250


def test_chains_stop_at_8000_draws():
    assert after(r_hat=1.02, draws=7000) == Next(Plan(100, 1000))
    assert after(r_hat=1.02, draws=8000) is None


@pytest.mark.parametrize("hopeless", [{"r_hat": 1.8}, {"ess": float("nan")}, {"r_hat": 1.03, "steps": 200}])
def test_it_stops_if_more_would_not_help_or_cost_too_much(hopeless):
    assert after(**hopeless) is None


def test_divergences_cut_the_step_twice():
    again = Next(FIRST, smaller_steps=True)
    assert [after(divergences=50, step_cuts=cuts) for cuts in range(3)] == [again, again, None]


def test_trajectories_are_cut_only_while_the_posterior_seems_normal():
    cut = first_plan(15, 4, nearly_normal=True)
    assert cut.depth < first_plan(15, 4).depth == first_plan(31, 4, nearly_normal=True).depth
    assert after(cut, r_hat=1.02).plan.depth == cut.depth
    assert after(cut, divergences=50).plan.depth == after(cut, r_hat=1.02, step_cuts=1).plan.depth == FIRST.depth


def test_a_coarse_rule_is_mended_first_though_the_checks_pass():
    assert after(coarse=True) == after(coarse=True, divergences=50) == Next(FIRST, finer_rule=True)


def test_a_rougher_proposal_gets_more_draws():
    assert [proposal_plan(error, 4).draws for error in (0.0, 1.0)] == [500, 1350]


def test_a_proposal_is_refitted_while_it_is_rough_and_still_gains():
    assert worth_refitting(float("inf"), 1.0, 200)
    assert worth_refitting(1.0, 0.9, 200)
    assert not any(worth_refitting(before, error, 200) for before, error in [(1, 0.2), (1, 0.99), (1, 2), (1e9, 1e6)])


def test_chains_share_the_first_draws_but_are_long_enough_for_r_hat():
    assert [first_plan(7, chains).draws for chains in (1, 4, 24)] == [2400, 600, 500]


def test_a_fit_whose_draws_cost_hundreds_of_gradients_gets_one_brief_round():
    plan = first_plan(500, 4)
    assert plan.draws == 100
    assert after(plan, r_hat=1.02, draws=100, steps=500) is None
