"""A small shop, as three WSGI applications for gunicorn. Each process keeps its sessions in its own memory."""

import json
import os
import secrets
import time
from http.cookies import SimpleCookie

import socketio

NAME = os.environ.get("SHOP_NAME", "shop")
carts = {}


def _reply(start_response, status, document, *headers):
    body = json.dumps({"server": NAME, **document}).encode()
    start_response(status, [("Content-Type", "application/json"), ("Content-Length", str(len(body))), *headers])
    return [body]


def web(environ, start_response):
    """POST /login starts a session. /cart needs one, and a POST adds to it."""
    path, posted = environ["PATH_INFO"], environ["REQUEST_METHOD"] == "POST"
    cookie = SimpleCookie(environ.get("HTTP_COOKIE", "")).get("session")
    if path == "/login" and posted:
        session = secrets.token_hex(16)
        carts[session] = 0
        return _reply(start_response, "200 OK", {}, ("Set-Cookie", f"session={session}; Path=/; HttpOnly"))
    if path != "/cart":
        return _reply(start_response, "200 OK", {})
    if cookie is None or cookie.value not in carts:
        return _reply(start_response, "401 Unauthorized", {"error": "log in first"})
    time.sleep(0.01)
    carts[cookie.value] += posted
    return _reply(start_response, "200 OK", {"items": carts[cookie.value]})


def api(environ, start_response):
    time.sleep(0.02)
    return _reply(start_response, "200 OK", {"products": ["kettle", "lamp"]})


_chat = socketio.Server(async_mode="threading")
_chat.on("say", lambda sid, text: {"server": NAME, "heard": text})
chat = socketio.WSGIApp(_chat, web)
