import numpy as np
import pytest

from misfit_bayes.numerics.hazard import StepHazard


@pytest.mark.parametrize("towards", [0.0, 2.0])
def test_a_time_that_differs_in_its_last_digit_keeps_its_interval(towards):
    time = np.linspace(0.1, 1, 30)
    hazard, nudged = StepHazard.of(time, np.ones(30, bool)), np.nextafter(time, towards)
    np.testing.assert_array_equal(hazard.last_seen(nudged), time)
    np.testing.assert_array_equal(hazard.interval_start(nudged), np.r_[0.0, time[:-1]])
