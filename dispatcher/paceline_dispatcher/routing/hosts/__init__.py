"""What others have counted: the backends in their load reports, and a proxy that makes the requests itself.

This folder decides how those counts enter ours. It must not know how they are fetched.
"""
