"""Internal. Adapters, their registry, and the search for a route to each."""
