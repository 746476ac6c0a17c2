"""What the dispatcher tells of itself: status, metrics and the dashboard."""
