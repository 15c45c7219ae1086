"""From trip records and GPS traces to zones, demand and travel times."""
