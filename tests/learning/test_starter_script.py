import numpy as np

from sidecar._engine.engine import can_score
from sidecar._starter import load_starter
from tests.support import odd
from training.__main__ import main


def test_the_script_rebuilds_a_working_starter_model_from_a_folder(tmp_path):
    for seed in range(4):
        clock = odd.Clock(seed, step=300)
        labels = np.arange(len(clock.times)) % 400 > 395
        rows = np.column_stack([clock.times, odd.traffic(clock) * np.where(labels, 0.2, 1), labels])
        np.savetxt(tmp_path / f"k{seed}.csv", rows, "%.12g", ",", header="timestamp,value,label", comments="")
    out, held_out = tmp_path / "starter.npz", tmp_path / "held-out"
    main([str(tmp_path), "--out", str(out), "--held-out", str(held_out), "--generated", "2"])
    clock = odd.Clock(9, step=300)
    values, fault = odd.outage_repeats(clock)
    assert clock.flags(values, load_starter(out))[fault].any()
    assert [can_score(load_starter(path)) for path in held_out.iterdir()] == [True] * 4
