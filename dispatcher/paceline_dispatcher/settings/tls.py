"""The table `[tls]`, and the contexts that it stands for."""

import ssl
from functools import lru_cache
from pathlib import Path
from typing import Self

from pydantic import model_validator

from paceline_dispatcher.settings.tomlfile import File, Table
from paceline_planner import InputError, limits


class Certificate(Table):
    certificate: File
    key: File | None = None  # if it is not in the same file


def _load(context: ssl.SSLContext, certificate: Path, key: Path | None, setting: str) -> None:
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        files = " and ".join(str(path) for path in (certificate, key) if path)
        raise InputError(f"tls.{setting}: cannot load a PEM certificate and key from {files}: {error}") from None


def _names(certificate: Path) -> list[str]:
    """The hosts that it is for."""
    from cryptography import x509  # it takes megabytes, and most have only one certificate

    try:
        parsed = x509.load_pem_x509_certificates(certificate.read_bytes())[0]
        alternatives = [e.value for e in parsed.extensions if isinstance(e.value, x509.SubjectAlternativeName)]
    except (OSError, ValueError) as error:
        raise InputError(f"tls.certificates: cannot read the names in {certificate}: {error}") from None
    names = [name for each in alternatives for name in each.get_values_for_type(x509.DNSName)]
    common = parsed.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return [name.lower() for name in names or (str(attribute.value) for attribute in common)]


@lru_cache(16)
def _towards_backends(
    authorities: Path | None, certificate: Path | None, key: Path | None, http2: bool, changed_ns: tuple[int, ...]
) -> ssl.SSLContext:
    """Pools share it, since the system's authorities take megabytes."""
    try:
        context = ssl.create_default_context(cafile=authorities)
    except OSError as error:
        raise InputError(f"tls.backend_ca: cannot load {authorities}: {error}") from None
    if certificate:
        _load(context, certificate, key, "backend_certificate")
    if http2:
        context.set_alpn_protocols(["h2"])
    return context


class Tls(Table):
    certificate: File | None = None
    key: File | None = None
    certificates: tuple[Certificate, ...] = ()
    client_ca: File | None = None
    backend_ca: File | None = None
    backend_certificate: File | None = None
    backend_key: File | None = None

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        limits.at_most("certificates", len(self.certificates), limits.CERTIFICATES)
        return self

    @property
    def serves(self) -> bool:
        """Whether there is a certificate to show to clients."""
        return bool(self.certificate or self.certificates)

    def files(self) -> dict[Path, str]:
        """Each with the name of its setting."""
        listed = {file: "tls.certificates" for each in self.certificates for _, file in each if file}
        return listed | {file: f"tls.{name}" for name, file in self if isinstance(file, Path)}

    def from_folder(self, folder: Path) -> "Tls":
        moved: dict[str, object] = {name: folder / file for name, file in self if isinstance(file, Path)}
        if self.certificates:
            moved["certificates"] = tuple(
                Certificate(**{name: folder / file for name, file in each if file}) for each in self.certificates
            )
        return self.model_copy(update=moved)

    def for_clients(self) -> ssl.SSLContext | None:
        """A client that names none of `certificates` gets `certificate`, or else the first of them."""
        if self.key and not self.certificate:
            raise InputError("tls.key needs tls.certificate")
        if self.client_ca and not self.serves:
            raise InputError("tls.client_ca needs a certificate of our own, as tls.certificate")
        named = [self._serving(each.certificate, each.key, "certificates") for each in self.certificates]
        default = self._serving(self.certificate, self.key, "certificate") if self.certificate else None
        if not named:
            return default
        by_name: dict[str, ssl.SSLContext] = {}
        for each, context in zip(self.certificates, named, strict=True):
            new = [name for name in _names(each.certificate) if name not in by_name]
            if not new and context is not (default or named[0]):
                raise InputError(f"tls.certificates: {each.certificate} has no host that an earlier one lacks")
            by_name |= dict.fromkeys(new, context)

        def choose(connection: ssl.SSLObject | ssl.SSLSocket, asked: str | None, *_: object) -> None:
            name = (asked or "").lower().removesuffix(".")
            connection.context = by_name.get(name) or by_name.get("*." + name.partition(".")[2]) or connection.context

        default = default or named[0]
        default.sni_callback = choose
        return default

    def _serving(self, certificate: Path, key: Path | None, setting: str) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.client_ca)
        except OSError as error:
            raise InputError(f"tls.client_ca: cannot load {self.client_ca}: {error}") from None
        if self.client_ca:
            context.verify_mode = ssl.CERT_REQUIRED
        context.set_alpn_protocols(["h2", "http/1.1"])
        _load(context, certificate, key, setting)
        return context

    def for_backends(self, http2: bool = False) -> ssl.SSLContext:
        if self.backend_key and not self.backend_certificate:
            raise InputError("tls.backend_key needs tls.backend_certificate")
        files = self.backend_ca, self.backend_certificate, self.backend_key
        changed_ns = tuple(file.stat().st_mtime_ns for file in files if file and file.is_file())
        return _towards_backends(*files, http2, changed_ns)
