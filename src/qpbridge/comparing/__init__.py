"""Internal. Comparing backends and routes on one problem or many."""
