"""Where and how programs run: devices, their memory, and compiling."""
