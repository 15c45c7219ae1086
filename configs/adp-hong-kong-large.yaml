# A Hong Kong system of Ni et al., with synthetic days:
# three regions, 100 vehicles, 4 levels and 16 periods.
input: hong-kong-large
policies: [greedy, q-learning, adp-separable, adp]
forecaster: seasonal  # unused: as in the paper, all learn from the true distribution

policy:
  q-learning:
    days_from: past
  adp-separable:  # Algorithm 1 with the paper's settings, but slopes from duals
    days_from: past
    training: paper
    rounds: 250
    step_size: 0.99
    first_slope: 1
    sweep: forward
  adp:
    days_from: past
    days_per_round: 128
