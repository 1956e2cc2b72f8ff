"""ARIMA(2, 1, 1), estimated as it runs by Hannan and Rissanen's two regressions.

Both regressions are solved from running autocovariances, so an estimate costs the same however long
the history is. An outlier shows in full in the output. But the model learns from changes that are clipped to
six times their usual size, so the outlier distorts neither the next forecasts nor the estimate.
"""

from typing import Any

import numpy as np

from sidecar._detectors.base import Block, Detector, State
from sidecar._kernels.compiled import F32, F64, I64, kernel

REFIT = 32  # points between estimates
_LONG_ORDER = 16  # the order of the long autoregression whose residuals estimate the innovations
_MEMORY = 2000  # the autocovariances are averaged over about this many points
_SIZE_MEMORY = 200  # the usual size of a change is averaged over about this many changes
_CLIP = 6.0
_RIDGE = 1e-3  # avoids dividing by 0 on a random walk, where the first AR and MA terms cannot be told apart
_LIMIT = 0.98  # keeps the MA term invertible

_MODEL = np.dtype(
    [(name, "f8") for name in ("ar1", "ar2", "ma", "last", "change1", "change2", "error", "size", "changes")]
)


class Arima(Detector):
    """The value minus its one-step forecast. NaN for the 32 points before the first estimate."""

    family = "arima"
    grid = ((),)

    def new_state(self, count: int) -> State:
        """The model's terms, the latest changes divided by their usual size, and their autocovariances."""
        return np.zeros(count, _MODEL), np.zeros((count, _LONG_ORDER + 1)), np.zeros((count, _LONG_ORDER + 1))

    def run(self, block: Block, state: State, out: F32) -> None:
        _forecast(block.offsets, block.values, block.seen, state[0], state[1], state[2], out[0])


@kernel
def _forecast(offsets: I64, values: F64, seen: I64, models: Any, lags: F64, moments: F64, out: F32) -> None:
    for s in range(len(models)):
        model = models[s]
        for n in range(offsets[s], offsets[s + 1]):
            age = seen[s] + n - offsets[s]
            if age % REFIT == 0 and moments[s, 0] > 0:
                model.ar1, model.ar2, model.ma = _estimate(moments[s])
            change = values[n] - model.last if age else 0.0
            forecast = model.ar1 * model.change1 + model.ar2 * model.change2 + model.ma * model.error
            out[n] = change - forecast if age >= REFIT else np.nan
            if change:  # a repeated value says nothing of the size of a change
                if model.size:
                    change = min(max(change, -_CLIP * model.size), _CLIP * model.size)
                model.changes = min(model.changes + 1, _SIZE_MEMORY)
                model.size += (abs(change) - model.size) / model.changes
            model.last, model.error = values[n], change - forecast
            model.change2, model.change1 = model.change1, change
            scaled = entering = change / model.size if change else 0.0
            for k in range(_LONG_ORDER + 1):
                moments[s, k] = (1 - 1 / _MEMORY) * moments[s, k] + scaled * entering
                lags[s, k], entering = entering, lags[s, k]


@kernel
def _estimate(moments: F64) -> tuple[float, float, float]:
    """The two AR terms and the MA term, from autocovariances."""
    long, variance = np.zeros(_LONG_ORDER + 1), 1.0
    for order in range(1, _LONG_ORDER + 1):  # Levinson and Durbin's recursion
        unexplained = moments[order]
        for k in range(1, order):
            unexplained -= long[k] * moments[order - k]
        reflection = min(max(unexplained / moments[0] / variance, -_LIMIT), _LIMIT)
        for k in range(1, order // 2 + 1):
            near, far = long[k], long[order - k]
            long[k], long[order - k] = near - reflection * far, far - reflection * near
        long[order] = reflection
        variance *= 1 - reflection * reflection
    # The regression of a change on the last two and the last innovation, with the MA term eliminated.
    first, second = min(max(moments[1] / moments[0], -_LIMIT), _LIMIT), moments[2] / moments[0]
    ar1 = (first - long[1] * variance - first * second) / (1 - variance - first * first + _RIDGE)
    ma = min(max(long[1] - ar1, -_LIMIT), _LIMIT)
    ar1 = min(max(long[1] - ma, -2.0), 2.0)
    return ar1, min(max(second - first * ar1, -1.0), 1.0), ma
