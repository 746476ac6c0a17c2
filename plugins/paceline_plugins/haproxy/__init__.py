"""JIQ and JSQ inside stock HAProxy: a Lua module chooses, and a sidecar plans."""
