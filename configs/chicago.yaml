# Taxi trips published by the City of Chicago. Fetch a few weeks into the working folder:
#   torchfleet download chicago 2024-03-01 2024-03-28
#   torchfleet run chicago
input: chicago_taxi_*.csv.gz

data:
  timezone: America/Chicago
  step_minutes: 15  # the city rounds times to 15 minutes, so a finer step would add no detail
  zones: 10  # from the trips' own centroids; zone_file can name the community areas instead
