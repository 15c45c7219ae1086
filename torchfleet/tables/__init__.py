"""Any file, to typed columns named by their roles. It knows nothing of fleets."""
