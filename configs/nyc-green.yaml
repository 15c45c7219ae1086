# Green taxi trips of New York's Taxi and Limousine Commission, January to March 2022.
# Fetch each month into the working folder, then run the study:
#   torchfleet download nyc 2022-01 --service green
#   torchfleet run nyc-green
input: green_tripdata_2022-0[1-3].parquet

data:
  zone_file: taxi_zones.zip  # needs the geo extra; a table of centroids does not
  timezone: America/New_York
  zones: 10  # clusters of the Commission's 263 zones
