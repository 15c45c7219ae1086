# A Hong Kong system of Ni et al., with synthetic days:
# two regions, 5 vehicles, 3 levels and 3 periods.
input: hong-kong-small
policies: [greedy, q-learning, adp-separable, adp]
forecaster: seasonal  # unused: as in the paper, all learn from the true distribution

policy:
  q-learning:
    days_from: past
  adp-separable:  # Algorithm 1 with slopes from duals, updated from the end of each day
    days_from: past
    training: paper
    rounds: 250
    step_size: 0.99
    first_slope: 1
  adp:
    days_from: past
    days_per_round: 128
