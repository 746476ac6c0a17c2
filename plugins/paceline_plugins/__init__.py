"""The policy and the planner inside other systems: HAProxy, aiohttp and httpx clients, and Ray Serve."""
