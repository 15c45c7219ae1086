"""Train a neural field, save it, and score it beside the seasonal baseline.

python training/forecaster.py [INPUT]
"""

import sys

import torchfleet as tf

city = tf.read_city(sys.argv[1:] or "synthetic")
past, test = city.split()

field = tf.NeuralField().fit(past)
field.save(f"checkpoints/{city.name}/field.safetensors")

for forecaster in (field, tf.new_forecaster("seasonal").fit(past)):
    print(forecaster.name, tf.backtest(forecaster, test), sep="\n")
