# A Hong Kong system of Ni et al., with synthetic days:
# 25 regions in a ring of 50 links, 200 vehicles, 4 levels and 16 periods.
input: hong-kong-25
policies: [greedy, q-learning, adp-separable, adp]
forecaster: seasonal  # unused: as in the paper, all learn from the true distribution

policy:
  q-learning:
    days_from: past
  adp-separable:
    days_from: past
  adp:
    days_from: past
