# Yellow taxi trips of New York's Taxi and Limousine Commission: every month in the working folder.
#   torchfleet download nyc 2019-01
#   torchfleet run nyc-yellow
input: yellow_tripdata_*

data:
  zone_file: taxi_zones.zip  # needs the geo extra
  timezone: America/New_York
  zones: 10
