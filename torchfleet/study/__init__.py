"""From a config to results: the pipeline, its checkpoints, and sweeps."""
