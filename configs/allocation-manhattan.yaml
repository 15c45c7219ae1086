# Section 7.1 of "Managing Shared Mobility Systems with Electric Vehicles Under Correlated Demand
# Uncertainties": five regions of Midtown and Lower Manhattan, 144 periods, 38 charge levels.
# By itself it runs on the small synthetic city. For demand at the paper's scale:
#   python scripts/benchmarks/allocation_manhattan.py --city manhattan
#   torchfleet allocate manhattan --config allocation-manhattan
input: synthetic

data:
  zones: 5
  step_minutes: 10

fleet:
  battery_kwh: 40
  levels: 38
  # A period of driving takes one level, whatever the distance.
  auxiliary_kw: 6.3157
  kwh_per_km: 0.000000001
  cost_per_km: 0
  # A period on a plug adds 19 levels or sells 2, with no taper and no losses.
  charge_kw: 120
  taper_to: 1
  discharge_kw: 12.6315
  charge_efficiency: 1
  discharge_efficiency: 1
  wear_per_kwh: 0.0475  # 0.05 a level
  parking: [800, 800, 800, 800, 800]
  plugs: [480, 480, 480, 480, 480]
  two_way_share: 0.3333  # 160 of them
  lost_penalty: 6.9
  terminal_value_per_kwh: 0
  tariff:  # in two-hour spans from midnight
    buy: [0.10, 0.10, 0.10, 0.15, 0.15, 0.15, 0.15, 0.27, 0.27, 0.27, 0.15, 0.15]
    sell_share: 1

allocate:
  plans: [robust, clusters, worst]
  max_vehicles: 4000
  vehicle_cost: 72
  start_cost_per_kwh: 0.1425  # 0.15 a level
  rules:
    same_zone_trips: false
    relocation_uses_charge: false
    trips_end_in_horizon: true
    rental_per_minute: 0.23
    relocation_cost_per_minute: 0.16
    idle_cost_per_minute: 0.006
    travel_minutes:
      - [10, 10, 10, 20, 20]
      - [10, 10, 10, 20, 20]
      - [10, 10, 10, 10, 10]
      - [20, 20, 10, 10, 10]
      - [20, 20, 10, 10, 10]
  robust:  # the hybrid algorithm; the paper keeps 40% of the components, on a commercial solver
    windows: 4
    ranking: variance
    components: 24
    blocks: 4
    timings: 1  # demand is so dense that little of it is pooled
