"""A city as the street sees it: places, stands, stations, and drives between them."""
