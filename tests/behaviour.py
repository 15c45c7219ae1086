"""What stored checkpoints forecast and decide, in situations that depend on no policy.

    python -m tests.behaviour tests/stored/NAME

writes `tests/stored/NAME.behaviour.json`. Run it with the code that stored the folder.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch

import torchfleet as tf
from torchfleet.model.build import build_network
from torchfleet.model.days import History, days_of
from torchfleet.model.state import FleetState
from torchfleet.simulate.flow import observe

STATES_IN_A_STEP = 3


def next_step_means(folder, name):
    """`[cell]`: the forecast of each step of the test days, given the counts before it."""
    forecaster = tf.load_forecaster(folder / f"{name}.safetensors")
    days = History.of(tf.read_city(folder).testing)
    return forecaster.marginals(days, react=True).demand.mean.ravel()


def decisions(folder, name):
    """`[move]`: the vehicles on each move, from fleets scattered at random over the test days."""
    policy, city = tf.load_policy(folder / f"{name}.safetensors"), tf.read_city(folder)
    fleet = tf.Fleet.parse(json.loads((folder / "adp.json").read_text())["fleet"])
    network = build_network(city, fleet)
    days, cells = days_of(city.testing, network, fleet), network.start.numel()
    rng, moves = np.random.RandomState(0), []  # whose stream NumPy never changes
    for step in np.arange(network.steps).repeat(STATES_IN_A_STEP).tolist():
        idle = rng.multinomial(network.vehicles, np.full(cells, 1 / cells), len(days))
        idle = torch.tensor(idle, dtype=torch.int32).view(days.start.shape)
        action = policy.act(observe(network, FleetState.at_rest(network, idle, step), days))
        moves += [part.sum(-1).flatten() for part in vars(action).values()]
    return torch.cat(moves).numpy()


def behaviour_file(folder):
    return folder.parent / f"{folder.name}.behaviour.json"


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    expected = json.loads((folder / "expected.json").read_text())
    found = {
        "next_step": {
            name: next_step_means(folder, name).astype(float).round(4).tolist()
            for name in expected["rmse"]
        },
        "decisions": {name: decisions(folder, name).tolist() for name in expected["profit"]},
    }
    behaviour_file(folder).write_text(json.dumps(found, separators=(",", ":")) + "\n")
