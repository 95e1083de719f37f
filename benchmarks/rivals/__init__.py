"""The systems that UFO is run beside."""
