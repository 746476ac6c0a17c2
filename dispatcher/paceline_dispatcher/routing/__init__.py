"""Decisions and estimates. Synchronous, without I/O, and given its clock and random generator."""
