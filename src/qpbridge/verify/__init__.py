"""Internal. The checks behind each status, and the refinement of answers."""
