"""Train a forecaster and then an adp policy on any input, and save the policy.

python training/adp.py [INPUT]
"""

import sys
from pathlib import Path

import torchfleet as tf

city = tf.read_city(sys.argv[1:] or "synthetic")
past, test = city.split()
fleet, home = tf.Fleet(), Path("checkpoints", city.name)

forecaster = tf.NeuralField().fit(past)
adp = tf.ADP().resume_from(home / "adp.progress").fit(past, fleet, forecaster)
adp.save(home / "adp.safetensors")

print(tf.compare([adp, tf.Reactive()], test, fleet))
