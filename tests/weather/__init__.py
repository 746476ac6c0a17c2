"""The whole dispatcher but its sockets, among simulated backends and clients, on an event loop with a virtual clock."""
