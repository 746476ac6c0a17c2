"""Decides where each request goes. There is no I/O here: the router is given its clock and its random generator.

`router` has the way of a request, from a `job` to a `lease` and its `outcome`. Each folder holds one kind of decision.
"""
