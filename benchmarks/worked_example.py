"""Draws the worked example of docs/how-it-works.md as SVG, and prints the numbers that its text quotes."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sidecar._domain.settings import DAY, HOUR, Settings
from sidecar._domain.track import Track
from sidecar._engine.replay import explain, features_of, replay
from sidecar._kernels.compiled import F32, F64
from sidecar._starter import load_starter

_MONDAY, _STEP = 1_790_553_600, 60
_TODAY = 16 * DAY
_DROP, _SHOWN = (14 * HOUR, 14 * HOUR + 2400), (11 * HOUR, 17 * HOUR)  # seconds of that day
_LEFT, _RIGHT = 50, 750
_VALUES, _SCORES = (230, 30), (330, 260)  # the bottom and the top of each panel, in pixels
_MOST = 400  # requests a second, at the top of the first panel


def _track() -> Track:
    """Requests a second with a daily curve. On the last day, 40% of them are lost for 40 minutes."""
    seconds = np.arange(0, _TODAY + DAY, _STEP)
    values = 200 - 120 * np.cos(2 * np.pi * (seconds - 3 * HOUR) / DAY)
    values *= np.random.default_rng(0).normal(1, 0.03, len(seconds))
    values[(seconds >= _TODAY + _DROP[0]) & (seconds < _TODAY + _DROP[1])] *= 0.6
    return Track("{}", _MONDAY, _STEP, values.astype(np.float32))


def _points(x: F64, shares: F32, panel: tuple[int, int]) -> str:
    return " ".join(
        f"{a:.0f},{panel[0] + b * (panel[1] - panel[0]):.0f}" for a, b in zip(x, shares, strict=True)
    )


def _text(x: float, y: float, words: object, colour: str = "#444", anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" fill="{colour}" text-anchor="{anchor}">{words}</text>'


def draw(track: Track) -> str:
    output = replay(track, Settings(), load_starter())
    shown = track.columns(*(_MONDAY + _TODAY + each for each in _SHOWN))
    value, expected, lower, upper = (
        each[0, shown] / _MOST for each in (output.value, output.expected, output.lower, output.upper)
    )
    x = np.linspace(_LEFT, _RIGHT, len(value))
    flagged, level = x[output.flag[0, shown]], np.full(2, output.threshold[0])
    lines = (
        (_points(x, expected, _VALUES), "#2b6cb0"),
        (_points(x, value, _VALUES), "#222"),
        (_points(x[[0, -1]], level, _SCORES), "#c53030"),
        (_points(x, output.score[0, shown], _SCORES), "#222"),
    )
    band = f"{_points(x, upper, _VALUES)} {_points(x[::-1], lower[::-1], _VALUES)}"
    hours = range(_SHOWN[0] // HOUR, _SHOWN[1] // HOUR + 1)
    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 780 360" style="font: 13px sans-serif">',
        '<rect width="780" height="360" fill="#fff"/>',
        f'<rect x="{flagged[0]:.0f}" y="30" width="{np.ptp(flagged):.0f}" height="300" fill="#fde2e2"/>',
        f'<polygon points="{band}" fill="#cfe2f7"/>',
        *(f'<polyline points="{points}" fill="none" stroke="{colour}"/>' for points, colour in lines),
        *(
            _text(_LEFT - 8, _VALUES[0] + 4 - each / 2, each, anchor="end")
            for each in range(0, _MOST + 1, 100)
        ),
        *(_text(_LEFT - 8, _SCORES[each] + 4, each, anchor="end") for each in (0, 1)),
        *(
            _text(at, 350, f"{hour}:00", anchor="middle")
            for hour, at in zip(hours, np.linspace(_LEFT, _RIGHT, len(hours)), strict=True)
        ),
        _text(_LEFT, 20, "Requests a second"),
        _text(_RIGHT, 42, "Expected value and band", "#2b6cb0", "end"),
        _text(flagged.mean(), 22, "Flag", "#c53030", "middle"),
        _text(_LEFT, 256, "Score"),
        _text(_RIGHT, 270, "Threshold", "#c53030", "end"),
        "</svg>\n",
    ]
    return "\n".join(parts)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.worked_example", description=__doc__)
    parser.add_argument("out", type=Path, help="the SVG file to write")
    track, at = _track(), (_TODAY + _DROP[0]) // _STEP
    parser.parse_args(arguments).out.write_text(draw(track))
    output, rows = replay(track, Settings(), load_starter()), features_of(track, Settings())
    for name in ("value", "expected", "lower", "upper", "score"):
        print(f"{name}: {getattr(output, name)[0, at]:.3f}")
    for name in ("seasonal.daily", "seasonal.share", "rarity.precedents"):
        print(f"{name}: {rows.columns[rows.names.index(name), at]:.2f}")
    print(f"threshold: {output.threshold[0]:.3f}; flagged for {output.flag[0, at:].sum()} points")
    print(*(each.text for each in explain(track, Settings(), load_starter(), track.times[at])), sep="\n")


if __name__ == "__main__":
    main()
