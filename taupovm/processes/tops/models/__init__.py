"""A generator of top pairs at leading order, and its prediction."""
