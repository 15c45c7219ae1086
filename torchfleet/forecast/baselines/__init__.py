"""Other forecasters, to measure the neural field against."""
