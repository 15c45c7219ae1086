"""Compiles the kernels that most tests need, so that they find them on disk."""

import logging

import torchfleet as tf

logging.disable(logging.WARNING)
city = tf.synthetic_city(zones=2, days=6, trips_per_day=60, step_minutes=180, test_days=1)
tf.replay(tf.Standard(), city, tf.Fleet(vehicles=6, levels=6))
