# Three batteries in three vehicles, replayed trip by trip: Table 10 of Tingstad Jacobsen, Kulcsár
# and Lindman, "Combined Stochastic and Robust Optimization for Electric Autonomous
# Mobility-on-Demand with Nested Benders Decomposition".
#
#   torchfleet sweep battery-study                  # among the unpacked Cabspotting traces
#   torchfleet sweep battery-study trips.parquet    # or on trips already cut from them
input: new_*.txt

data:
  timezone: America/Los_Angeles
  zones: 10
  last_day: 2008-05-29  # the paper's day is the one test day
  test_days: 1

fleet:
  vehicles: 450
  plugs: 100
  # The paper's peak tariff is only drawn, so this keeps the default time-of-use day.
  # Add --config tariff-peak for one like theirs.

# The paper steers with its scenario controller, which --policies scenario-mpc gives at many times
# the cost. Each point trains its own policy.
policies: [adp]
policy:
  adp: {rounds: 6, days_per_round: 16}

sweep:
  replay: true
  grid:
    fleet.battery_kwh: [40, 70, 100]
    replay.vehicles: [vehicle-1, vehicle-2, vehicle-3]
