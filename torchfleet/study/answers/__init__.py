"""An operator's questions, answered by trying fleets on the street."""
