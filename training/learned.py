"""Train `learned` through the balancing layer, and compare it with the same layer untrained.

python training/learned.py [INPUT]
"""

import sys

import torchfleet as tf

city = tf.read_city(sys.argv[1:] or "synthetic")
past, _ = city.split()
forecaster = tf.Seasonal().fit(past)

untrained = tf.Learned(epochs=0).fit(past, forecaster=forecaster)
trained = tf.Learned().fit(past, forecaster=forecaster)
trained.save(f"checkpoints/{city.name}/learned.safetensors")

print("Cost of a training day, by epoch:", *map(round, trained.diagnostics()["learning_curve"]))
print(tf.compare({"untrained": untrained, "trained": trained}, city, bound_gap=None))
