"""From a user's configuration and ntuples to visible momenta."""
