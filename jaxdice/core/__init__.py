"""What all else rests on: errors, pytrees, labels, random bits, devices and journals."""
