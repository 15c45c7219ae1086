# San Francisco cabs, May and June 2008: the Cabspotting traces of Piorkowski,
# Sarafijanovic-Djukic and Grossglauser (CRAWDAD epfl/mobility), unpacked in the working folder.
# For trips already cut from them: torchfleet run trips.parquet --config san-francisco
input: new_*.txt

data:
  timezone: America/Los_Angeles  # the traces are in Unix time
  zones: 10
  base_fare: 3.0  # the traces have no fares, so these two are assumptions
  fare_per_km: 1.5
