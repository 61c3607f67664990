"""What users call: the fits, configs and the command line."""
