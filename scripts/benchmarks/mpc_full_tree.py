"""Consecutive decisions of scenario-mpc with the paper's fleet and tree, on San Francisco's trips.

`reactive` runs the last test day until 17:00, and the controller takes over from there.
"""

import argparse

from common import announce, peak_gb, real_input, timed

import torchfleet as tf
from torchfleet.model.days import days_of
from torchfleet.simulate.flow import simulate
from torchfleet.study.config import load_study
from torchfleet.study.pipeline import Pipeline

FIRST_STEP = 102


class TakingOver:
    def __init__(self, controller, decisions):
        self.controller, self.steps = controller, range(FIRST_STEP, FIRST_STEP + decisions)

    def act(self, observation):
        if observation.step not in self.steps:
            return tf.Reactive().act(observation)
        action, seconds = timed(lambda: self.controller.act(observation))
        print(
            f"step {observation.step}: {seconds:.0f} s, {peak_gb():.1f} GB, "
            f"{int(action.serve.sum())} of {int(observation.requests.sum())} requests served, "
            f"{int(action.relocate.sum())} relocations; so far {self.controller.diagnostics()}",
            flush=True,
        )
        return action


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--decisions", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    announce(options.threads)
    trips = real_input("data/san_francisco/trips.parquet")
    changes = {"input": str(trips), "policies": "scenario-mpc"}
    study = load_study(["mpc-san-francisco", "mpc-full-tree", "tariff-peak"], changes)
    pipeline = Pipeline(study, checkpointed=False)
    (controller,) = pipeline.policies().values()
    day = days_of(pipeline.city.testing, pipeline.network, study.fleet)[-1:]
    simulate(TakingOver(controller, options.decisions), pipeline.network, day)


if __name__ == "__main__":
    main()
