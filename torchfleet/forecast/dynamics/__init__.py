"""How a day departs from its profile: surges of demand, and free plugs."""
