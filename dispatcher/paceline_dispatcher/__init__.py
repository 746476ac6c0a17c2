"""The dispatcher: routing, the HTTP relay, probes, health checks, live planning and the admin server."""
