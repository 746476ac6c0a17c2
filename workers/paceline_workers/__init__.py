"""The backend's side: a throttled worker, and middleware that gives any application the load report."""

from paceline_workers.middleware import ASGIMiddleware, WSGIMiddleware, aiohttp_middleware
from paceline_workers.report import LOAD_PATH, SIZE_HEADER

__all__ = ["LOAD_PATH", "SIZE_HEADER", "ASGIMiddleware", "WSGIMiddleware", "aiohttp_middleware"]
