"""Internal. The compiled inner loops: arrays in, arrays out, no policy."""
