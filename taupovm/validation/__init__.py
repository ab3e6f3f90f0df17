"""Theory and simulation. The unfolding never imports this package."""
