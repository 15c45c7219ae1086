"""Many steps: flows over a day known in advance, or over a tree of scenarios."""
