"""Internal. The compiled inner loops: arrays in, arrays out, no policy.

Each extension module includes the files in the folder of its name.
"""
