"""What is built on top of a solve: derivatives, strict priorities, and relaxation."""
