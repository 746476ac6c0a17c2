"""One request from its arrival to its record, whoever carries its bytes. No I/O."""
