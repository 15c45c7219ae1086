"""Pages made from results: each is one HTML file that works offline."""
