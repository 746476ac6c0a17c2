"""Several addresses, certificates by name, certificates of clients and towards backends, and the PROXY protocol."""

import asyncio
import ipaddress
import ssl
import subprocess
from types import SimpleNamespace

import pytest

from paceline_planner import InputError
from paceline_testbed.running.processes import free_port
from support import need, until
from support.http2 import Backend, Peer
from support.operating import Operated
from support.sockets import request

LOOPBACK = ["127.0.0.1"]


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    """Self-signed certificates, by their hosts."""
    folder, made = tmp_path_factory.mktemp("named"), {}
    for host in ("a.test", "*.b.test", "x.b.test"):
        each = made[host] = {"certificate": folder / f"{len(made)}.pem", "key": folder / f"{len(made)}.key"}
        options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=any -addext"
        command = [need("openssl"), *options.split(), f"subjectAltName=DNS:{host.upper()}"]
        subprocess.run([*command, "-keyout", each["key"], "-out", each["certificate"]], check=True, capture_output=True)
    return made


def trusting(certificate, own=None):
    context = ssl.create_default_context(cafile=certificate)
    if own:
        context.load_cert_chain(own.certificate, own.key)
    return context


def at(port):
    return SimpleNamespace(address=("127.0.0.1", port))


async def test_plain_and_tls_listeners_serve_together(rig, certificates):
    origin = await rig.origin()
    dispatcher = await rig.dispatcher(
        origin, listen=["HTTP://127.0.0.1:0", "https://127.0.0.1:0/"], tls=vars(certificates[0])
    )
    plain, secure = dispatcher.listening
    assert (await (await rig.client(plain)).ask()).status == 200
    client = await rig.client(secure, ssl=trusting(certificates[0].certificate), server_hostname="localhost")
    assert (await client.ask()).status == 200
    assert [wire.header(b"x-forwarded-proto") for wire in origin.wires][-1] == [b"https"]
    assert b"X-Forwarded-Proto: http\r\n" in origin.heads[0]


async def test_an_upgrade_keeps_every_listener_in_any_order_and_opens_a_new_one(rig, processes):
    origin, ports = await rig.origin(), [free_port() for _ in range(3)]
    site = Operated(processes).configure(f"listen = {ports[:2]}\nadmin = 0", a=origin)
    await site.start(own_ports=True)
    site.configure(f"listen = {ports[::-1]}\nadmin = 0", a=origin)
    assert "needs a restart or paceline ctl upgrade" in (await site.attempt("reload")).err
    await site.ctl("upgrade")
    assert [await rig.statuses(1, dispatcher=at(port)) for port in ports] == [[200]] * 3


@pytest.mark.parametrize(
    ("asked", "shown"),
    [("a.test", "a.test"), ("Y.b.test", "*.b.test"), ("x.b.test", "x.b.test"), ("y.y.b.test", None), (None, None)],
)
@pytest.mark.parametrize("has_default", [False, True])
async def test_the_certificate_is_chosen_by_the_name_that_is_asked_for(
    rig, named, certificates, asked, shown, has_default
):
    default = vars(certificates[0]) if has_default else {}
    await rig.dispatcher(await rig.origin(), tls={"certificates": list(named.values()), **default})
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    client = await rig.client(ssl=context, server_hostname=asked or "")
    connection = client.writer.get_extra_info("ssl_object")
    expected = named.get(shown) or default or named["a.test"]
    assert connection.getpeercert(True) == ssl.PEM_cert_to_DER_cert(expected["certificate"].read_text())
    assert connection.selected_alpn_protocol() == "h2"


async def test_only_clients_with_a_known_certificate_are_served_from_the_reload_on(rig, certificates, named):
    origin, (known, unknown) = await rig.origin(), certificates
    tls = {"certificates": list(named.values())}
    dispatcher = await rig.dispatcher(origin, tls=tls)

    async def is_served(own):
        try:
            client = await rig.client(ssl=trusting(named["x.b.test"]["certificate"], own), server_hostname="x.b.test")
            return (await client.ask()).status == 200
        except (OSError, EOFError):
            return False

    assert await is_served(None)
    await dispatcher.reload(rig.config(origin, tls=tls | {"client_ca": known.certificate}))
    assert [await is_served(own) for own in (known, unknown, None)] == [True, False, False]
    await dispatcher.reload(rig.config(origin, tls=tls | {"client_ca": unknown.certificate}))
    assert [await is_served(own) for own in (known, unknown, None)] == [False, True, False]


@pytest.mark.parametrize("http2", [False, True])
@pytest.mark.parametrize("shows", [False, True])
async def test_a_backend_can_ask_for_our_certificate(rig, certificates, http2, shows):
    theirs, ours = certificates
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ours.certificate)
    context.load_cert_chain(theirs.certificate, theirs.key)
    context.set_alpn_protocols(["h2", "http/1.1"])
    context.verify_mode = ssl.CERT_REQUIRED
    backend = await (Backend().start(rig, context) if http2 else rig.origin(ssl=context))
    tls = {"backend_ca": theirs.certificate} | (
        {"backend_certificate": ours.certificate, "backend_key": ours.key} if shows else {}
    )
    backends = [{"url": f"https://localhost:{backend.port}", "http2": http2}]
    await rig.dispatcher(backends=backends, tls=tls, timeouts={"no_backend": 0})
    assert (await rig.statuses(1) == [200]) == shows


async def test_a_handshake_that_never_ends_is_dropped(rig, certificates):
    await rig.dispatcher(await rig.origin(), tls=vars(certificates[0]), timeouts={"request_header": 0.2})
    assert await asyncio.wait_for((await rig.client()).reader.read(), 10) == b""


def binary(source, command=0x21, more=b""):
    address = ipaddress.ip_address(source).packed
    rest = address * 2 + bytes(4) + more
    return b"\r\n\r\n\0\r\nQUIT\n%c%c%b%b" % (command, 0x11 if len(address) == 4 else 0x21, len(rest).to_bytes(2), rest)


@pytest.mark.parametrize(
    ("header", "forwarded_for"),
    [
        (b"PROXY TCP4 203.0.113.7 10.0.0.1 5555 80\r\n", b"203.0.113.7"),
        (b"PROXY TCP6 2001:DB8:0::7 ::1 5555 443\r\n", b"2001:db8::7"),
        (binary("203.0.113.7", more=b"\4\0\3abc"), b"203.0.113.7"),
        (binary("::ffff:203.0.113.7"), b"203.0.113.7"),
        (binary("10.1.2.3"), b"6.6.6.6, 10.1.2.3"),
        (b"PROXY UNKNOWN\r\n", b"6.6.6.6, 127.0.0.1"),
        (binary("203.0.113.7", command=0x20), b"6.6.6.6, 127.0.0.1"),
    ],
)
@pytest.mark.parametrize("piece", [1, 1000])
async def test_the_proxy_header_names_the_client_who_is_believed_only_if_trusted(rig, header, forwarded_for, piece):
    origin, client = await rig.through(proxy_protocol=True, trusted_proxies=[*LOOPBACK, "10.0.0.0/8"])
    asked = request(b"GET", b"/", b"X-Forwarded-For: 6.6.6.6")
    for start in range(0, len(header + asked), piece):
        client.send((header + asked)[start : start + piece])
        await asyncio.sleep(0)
    assert [(await client.read()).status, (await client.ask(asked)).status] == [200, 200]
    assert origin.wires[-1].header(b"x-forwarded-for") == [forwarded_for]


@pytest.mark.parametrize(
    ("trusted", "header", "cause"),
    [
        (LOOPBACK, b"", b"must begin with the PROXY header"),
        (LOOPBACK, b"PROXY TCP4 999.0.0.1 10.0.0.1 1 2\r\n", b"malformed"),
        (LOOPBACK, b"PROXY TCP4 " + b"1" * 200, b"malformed"),
        (LOOPBACK, binary("1.2.3.4", command=0x31), b"malformed"),
        (["10.0.0.0/8"], b"PROXY TCP4 203.0.113.7 10.0.0.1 5555 80\r\n", b"malformed"),
    ],
)
async def test_a_wrong_proxy_header_is_refused(rig, tmp_path, trusted, header, cause):
    origin, client = await rig.through(proxy_protocol=True, trusted_proxies=trusted, access_log=tmp_path / "log")
    client.send(header + request())
    await until(lambda: cause in (tmp_path / "log").read_bytes())
    assert origin.heads == []


async def test_others_than_trusted_proxies_are_served_without_a_header(rig):
    _, client = await rig.through(proxy_protocol=True, trusted_proxies=["10.0.0.0/8"])
    assert (await client.ask()).status == 200


@pytest.mark.parametrize("version", ["send-proxy", "send-proxy-v2"])
async def test_haproxy_passes_tls_and_http2_through_with_the_clients_address(rig, processes, certificates, version):
    origin, port = await rig.origin(), free_port()
    dispatcher = await rig.dispatcher(origin, proxy_protocol=True, trusted_proxies=LOOPBACK, tls=vars(certificates[0]))
    file = processes.folder / "haproxy.cfg"
    limits = "".join(f"timeout {name} 9s\n" for name in ("connect", "client", "server"))
    file.write_text(f"listen l\nmode tcp\n{limits}bind 127.0.0.1:{port}\nserver s {dispatcher.address} {version}\n")
    await processes.listening(processes.start([need("haproxy"), "-f", file]), port)
    options = {"ssl": trusting(certificates[0].certificate), "server_hostname": "localhost"}
    transport, client = await asyncio.get_running_loop().create_connection(
        Peer, "127.0.0.1", port, local_addr=("127.0.0.9", 0), **options
    )
    rig.defer(transport.abort)
    assert (await client.ask()).status == 200
    assert origin.wires[0].header(b"x-forwarded-for") == [b"127.0.0.9"]
    assert origin.wires[0].header(b"x-forwarded-proto") == [b"https"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"listen": []}, "at least one address"),
        ({"listen": ["http://127.0.0.1:81", "81"]}, "has 127.0.0.1:81 twice"),
        ({"listen": ["https://127.0.0.1:0"]}, "needs tls.certificate"),
        ({"listen": list(range(1, 34))}, "the limit is 32"),
        ({"listen": "http://127.0.0.1:0", "tls": {"certificate": "a.pem"}}, "would do nothing"),
        ({"proxy_protocol": True}, "needs trusted_proxies"),
        ({"tls": {"client_ca": "a.pem"}}, "needs a certificate of our own"),
        ({"tls": {"backend_key": "a.key"}}, "needs tls.backend_certificate"),
        ({"tls": {"backend_certificate": "none.pem"}}, "tls.backend_certificate: cannot load .* none.pem"),
        ({"tls": {"certificates": [{"certificate": "none.pem"}]}}, "tls.certificates: cannot load .* none.pem"),
        ({"health": {"path": "/", "grpc": ""}}, "not both"),
        ({"backends": [{"url": "h2c://a:1", "http2": False}]}, "h2c:// is HTTP/2"),
    ],
)
def test_mistakes_are_named(rig, settings, message):
    with pytest.raises(InputError, match=message):
        rig.config("a:1", **settings)


def test_a_certificate_that_could_never_be_chosen_is_a_mistake(rig, certificates):
    with pytest.raises(InputError, match=r"b\.pem has no host that an earlier one lacks"):
        rig.config("a:1", tls={"certificates": list(map(vars, certificates))})
