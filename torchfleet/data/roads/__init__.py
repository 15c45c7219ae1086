"""Road maps: reading them, routing on them, and fitting their speeds to trips."""
