"""The one fleet model: city, vehicles, tariff, and the network of moves they make."""
