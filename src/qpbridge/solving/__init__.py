"""Internal. Solving, checking and comparing, and the settings that steer them."""
