"""A rule that steers the scheduler through Gymnasium, beside leaving it alone. Put a learner in its place."""

import numpy as np

from blindbeam_client.gym import SchedulerEnv

with SchedulerEnv("2xgaming:mbit_s=20,6xfull", policy="pf", slots_per_step=4, steps=150) as env:
    for name, gain in ("no steering", 0.0), ("older frames first", 0.25):
        observation, info = env.reset(seed=0)
        truncated, delivered, late = False, 0, 0
        while not truncated:
            action = np.minimum(gain * observation["waited_ms"], 1)
            observation, reward, terminated, truncated, info = env.step(action)
            delivered, late = delivered + info["delivered_packets"], late + info["lost_packets"]
        print(f"{name}: {late} of {delivered + late} frames were discarded")
