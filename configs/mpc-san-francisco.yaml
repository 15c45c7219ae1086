# The San Francisco fleet of Jacobsen et al. (their Table 3), on the Cabspotting trips:
#   torchfleet run mpc-san-francisco trips.parquet --config tariff-peak
# Add --config mpc-full-tree for their controller's sizes too.
input: trips.parquet
data:
  timezone: America/Los_Angeles
  zones: 10
  step_minutes: 10

fleet:
  vehicles: 450
  plugs: 100
  two_way_share: 1
  battery_kwh: 40
  levels: 50
  start_charge: 0.8
  charge_kw: 100  # constant up to 45%, then falling linearly to 30 kW at 95%
  taper_from: 0.45
  taper_to: 0.23
  discharge_kw: 22

policies: [reactive, mpc, robust-mpc, scenario-mpc, adp]
