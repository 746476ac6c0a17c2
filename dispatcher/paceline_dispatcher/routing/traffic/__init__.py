"""The requests as a whole: their rate, their classes and their response times. Decides which classes take no slot.

This folder must not know of single backends.
"""
