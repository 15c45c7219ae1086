# New York's green taxis as an electric fleet: real trips, the city's real chargers, and the real
# wholesale prices of the same days. Put these in the working folder:
#   trips and zones  torchfleet download nyc 2022-01 --service green (and 2022-02, 2022-03)
#   stations         New York's list from the US Alternative Fuels Data Center
#   prices           New York ISO's monthly archives of real-time zonal prices
input: green_tripdata_2022-0[1-3].parquet

data:
  zone_file: taxi_zones.zip
  timezone: America/New_York
  chargers: alt_fuel_stations_NY.csv  # as the list stands, with stations opened since 2022
  fast_plugs_only: true  # the fleet charges at 100 kW, which Level 2 plugs cannot give
  prices: 20220[1-3]01realtime_zone_csv.zip
  price_zone: N.Y.C.

fleet:
  tariff:
    sell_share: 0.9  # with no `buy`, the fleet pays each step's own price, without delivery charges

policies: [reactive, greedy, standard, adp]
