# The costs of "Managing Shared Mobility Systems with Electric Vehicles Under Correlated Demand
# Uncertainties" on the green taxi trips of New York's Taxi and Limousine Commission: planned on
# January to March 2022, tested on the same months of 2023. Fetch each month first:
#   torchfleet download nyc 2022-01 --service green
#   torchfleet allocate allocation-green
input: green_tripdata_202[23]-0[1-3].parquet

data:
  zone_file: taxi_zones.zip  # needs the geo extra; a table of centroids does not
  timezone: America/New_York
  zones: 5
  step_minutes: 15
  test_days: 90

fleet:
  levels: 12
  auxiliary_kw: 6.3  # as in the paper, a battery lasts six and a half hours of driving
  kwh_per_km: 0.000000001
  cost_per_km: 0
  charge_kw: 120
  taper_to: 1
  discharge_kw: 12.6
  charge_efficiency: 1
  discharge_efficiency: 1
  wear_per_kwh: 0.0475
  plugs: 60  # about one a vehicle, as in the paper
  two_way_share: 0.3333
  lost_penalty: 6.9
  terminal_value_per_kwh: 0
  tariff:  # in two-hour spans from midnight
    buy: [0.10, 0.10, 0.10, 0.15, 0.15, 0.15, 0.15, 0.27, 0.27, 0.27, 0.15, 0.15]
    sell_share: 1

allocate:
  plans: [robust, average, clusters, worst]
  vehicle_cost: 72
  start_cost_per_kwh: 0.1425
  rules:
    rental_per_minute: 0.23
    relocation_cost_per_minute: 0.16
    idle_cost_per_minute: 0.006
