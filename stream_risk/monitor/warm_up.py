"""Compile or load the kernels before the first event has to wait for them."""

from collections.abc import Iterable

import numpy as np

from stream_risk.models.forecaster import Closes, Forecaster
from stream_risk.monitor.plan import Plan

_ANY_MONDAY = 738_886


def warm_up(plans: Iterable[Plan]) -> None:
    forecasters = {
        (repr(forecaster.model), forecaster.settings.horizons, forecaster.settings.horizon_method): forecaster
        for plan in plans
        for forecaster in plan.forecasters
    }
    for forecaster in forecasters.values():
        exercise(forecaster)


def exercise(forecaster: Forecaster) -> None:
    count = forecaster.model.min_losses + 300
    prices = 100 * np.exp(np.cumsum(0.01 * np.random.default_rng(0).standard_t(5, count)))
    days = _ANY_MONDAY - np.arange(count)[::-1]
    closes = Closes(days, prices, prices * 1.01, prices * 0.99)
    forecaster.latest("", closes)
    if forecaster.fits_together:
        list(forecaster.estimates(forecaster.losses(closes).values, [(0, count - 1)]))
