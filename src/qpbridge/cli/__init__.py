"""Internal. The `qpbridge` command."""
