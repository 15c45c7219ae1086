"""The price decomposition for days known in advance: compiled, and tight enough to plan a fleet."""
