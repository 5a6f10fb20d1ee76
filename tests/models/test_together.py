"""Many days fitted at once give exactly the estimates of one day at a time."""

import numpy as np
import pytest
from numba import types

from stream_risk.estimation import addresses, garch
from stream_risk.files.sample import samples
from stream_risk.models.forecaster import Forecaster, Losses
from stream_risk.settings import InstrumentSettings


def both_ways(forecaster, series, stride):
    days = [
        (offset, values, at)
        for offset, values in zip(np.cumsum([0, *map(len, series)]).tolist(), series, strict=False)
        for at in range(0, len(values) + 1, stride)
    ]
    together = list(forecaster.estimates(np.concatenate(series), [(offset, at) for offset, _, at in days]))
    singly = [forecaster.estimate(Losses(np.empty(0, int), values, None), at) for _, values, at in days]
    return together, singly


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"volatility": "gjr"},
        {"variance_start": "mean", "estimator": "pwm"},
        {"combine": "switch", "tail_fraction": 0.05, "stress_fraction": 0.3},
    ],
)
def test_on_real_markets(options):
    forecaster = Forecaster(InstrumentSettings(options=options))
    series = [forecaster.losses(one.closes).values for one in samples()]
    together, singly = both_ways(forecaster, series, 7)
    assert {estimate.stressed for estimate in singly} == {False, True}
    assert list(map(repr, together)) == list(map(repr, singly))


def test_on_windows_that_a_fit_has_to_warn_of():
    draw = np.random.default_rng(0)
    usual = 0.01 * draw.standard_t(5, 600)
    series = [
        np.zeros(600),
        np.full(600, 0.01),
        np.concatenate((usual[:400], np.zeros(30), usual[400:])),
        usual * (draw.random(600) < 0.4),
        np.round(usual, 2),
        np.sign(usual) * 0.01,
        usual * 1e-120,
        usual * 1e120,
        0.01 * draw.standard_cauchy(600) ** 3,
    ]
    together, singly = both_ways(Forecaster(InstrumentSettings(window=520)), series, 5)
    assert {estimate.status for estimate in singly} == {"ok", "warming_up", "degraded", "unavailable"}
    assert list(map(repr, together)) == list(map(repr, singly))


def test_a_kernel_is_not_called_by_address_as_if_it_returned_something_else():
    with pytest.raises(TypeError, match="backcast returns float64"):
        addresses.address_of(garch.backcast, types.int64(types.float64[::1]))
