"""Theory and simulation of tau pairs. An unfolding by the fixed point never imports them."""
