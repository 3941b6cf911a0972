"""Internal. Problems, their validation and measured traits, answers and errors."""
