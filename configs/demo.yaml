# The study behind `torchfleet demo`: a synthetic city of six zones over four weeks.
input: synthetic
policies: [reactive, greedy, standard, adp]

policy:
  adp:
    rounds: 8  # fewer than the default, to keep the demo short
    street_days: 0  # likewise, the dispatcher keeps its usual weights
