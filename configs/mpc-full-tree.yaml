# The controllers at the sizes of Jacobsen et al. (their Table 3): 20 steps, no learned tail, and
# 1,125 scenarios. A decision of scenario-mpc then takes about two minutes on one core.
policy:
  mpc: &horizon
    horizon: 20
    tail: null
    target_charge: 0.3
    shortfall_cost: 3
    gap: 0.01
    iterations: 300
  robust-mpc: *horizon
  scenario-mpc:
    <<: *horizon
    travel_quantile: 0.8
    tree:
      branching: [3, 3, 5, 5, 5]
