"""The adapters that ship with qpbridge, one backend a file. They are found through entry points."""
