"""What happens on the street: riders who ask, and vehicles that obey the dispatcher."""
