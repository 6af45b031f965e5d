"""The talk with the controller that `pqm-agent join` holds."""

import asyncio
import contextlib
import logging
import ssl
from functools import cached_property

import aiomqtt

from pqm.config import mqtt
from pqm.config.broker import Broker, url
from pqm.errors import PqmError, Refused
from pqm.joining.exchange import Applicant
from pqm.joining.messages import Welcome
from pqm.joining.token import Token, broker_password, fingerprint
from pqm_mqtt import Login, connect, server_certificate

_TIMEOUT, _ASK_AGAIN = 10.0, 1.0  # seconds
_LOGIN_TRIES = 3  # a second apart: the controller may not have read the invitation yet


class _PinnedLogin(Login):
    @cached_property
    def tls_context(self) -> ssl.SSLContext:
        """Trusts that one certificate, whoever signed it."""
        context = ssl.create_default_context(cadata=self.authorities)
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        return context


def broker_of(token: Token) -> Broker:
    return url(f"mqtts://{token.broker}")


def ask_to_join(token: Token) -> tuple[bytes, Welcome]:
    """The node's lasting secret, and its first config."""
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)
    broker = broker_of(token)
    certificate = server_certificate(broker.address, _TIMEOUT)
    if fingerprint(certificate) != token.fingerprint:
        raise PqmError(
            f"{broker.address} shows another certificate than the token names, so nothing was "
            "sent. Either the controller has a new one and must invite again, or it is an impostor"
        )
    user, password = mqtt.guest_id(token.node), broker_password(token.secret)
    login = _PinnedLogin(broker, user, password, ssl.DER_cert_to_PEM_cert(certificate))
    return asyncio.run(_ask_patiently(login, Applicant(token)))


async def _ask_patiently(login: Login, applicant: Applicant) -> tuple[bytes, Welcome]:
    for _ in range(_LOGIN_TRIES):
        try:
            return await _ask(login, applicant)
        except aiomqtt.MqttError as error:
            cause = str(error)
        await asyncio.sleep(_ASK_AGAIN)
    if "Not authorized" in cause or "Bad user name" in cause:
        raise PqmError(
            "the broker does not know this token. It is wrong, its node was removed, or a later "
            "`invite` took its place. If the broker is Mosquitto, install and reload its files"
        )
    if "CERTIFICATE_VERIFY_FAILED" in cause:
        cause += ". Check this machine's clock, and that the certificate names that address"
    raise PqmError(f"the broker at {login.broker.address}: {cause}")


async def _ask(login: Login, applicant: Applicant) -> tuple[bytes, Welcome]:
    outcome: asyncio.Future[tuple[bytes, Welcome]] = asyncio.get_running_loop().create_future()

    def take(_topic: str, data: bytes) -> None:
        if not outcome.done():
            try:
                with contextlib.suppress(Refused):
                    outcome.set_result(applicant.finish(data))
            except PqmError as refusal:
                outcome.set_exception(refusal)

    async with connect(login, take, _TIMEOUT) as client:
        for _ in range(round(_TIMEOUT / _ASK_AGAIN)):
            await client.publish(mqtt.joining_topics(login.user)[0], applicant.request)
            if (await asyncio.wait([outcome], timeout=_ASK_AGAIN))[0]:
                break
    if not outcome.done():
        raise PqmError(
            f"the broker at {login.broker.address} answers, but the controller does not. "
            "Check that it runs, and read its log"
        )
    return outcome.result()
