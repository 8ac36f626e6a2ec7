"""Why an MQTT connection failed, in words that say what to check."""

import ssl

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import WebsocketConnectionError

from fogwire.errors import LinkError, LinkRefusedError
from fogwire.transport.certificate_advice import certificate_advice
from fogwire.transport.servers import MqttServer

_HANG_UPS = (EOFError, ConnectionResetError, ssl.SSLError)


def failed_to_connect(server: MqttServer, error: BaseException, *, has_will: bool) -> LinkError:
    where = f"the MQTT server at {server}"
    if isinstance(error, aiomqtt.MqttError) and isinstance(error.__context__, OSError):
        # aiomqtt hides the socket's own error, which says more.
        error = error.__context__
    will = ", and FOGBROKER_MQTT_WILL=false if it takes no last will" if has_will else ""
    if isinstance(error, ssl.SSLCertVerificationError):
        return LinkRefusedError(
            f"the certificate of {where} is not trusted ({error.verify_message}): "
            + certificate_advice(error, "FOGBROKER_MQTT_CA_FILE")
        )
    if isinstance(error, ssl.SSLError) and "EOF" not in str(error):
        return LinkRefusedError(
            f"TLS with {where} failed ({error.reason}): check that the port speaks TLS, and "
            "FOGBROKER_MQTT_CERT_FILE or FOGBROKER_MQTT_ALPN if it wants a client certificate "
            "or a protocol's name"
        )
    if isinstance(error, MqttConnectError) and error.rc == "Client identifier not valid":
        return LinkRefusedError(f"{where} refused the client id: check FOGBROKER_MQTT_CLIENT_ID")
    if isinstance(error, MqttConnectError) and error.rc != "Server unavailable":
        return LinkRefusedError(
            f"{where} refused the connection ({error.rc}): check FOGBROKER_MQTT_USERNAME and "
            f"FOGBROKER_MQTT_PASSWORD, FOGBROKER_MQTT_CLIENT_ID if it restricts client ids{will}"
        )
    if isinstance(error, WebsocketConnectionError):
        # Not a refusal: a proxy answers in the same way while the server behind it restarts.
        return LinkError(
            f"{where} did not open a WebSocket: check the path, whether the port speaks "
            "WebSockets, and whether it speaks TLS (wss://) and wants a client certificate"
        )
    if isinstance(error, _HANG_UPS):
        return LinkError(
            f"{where} closed the connection at once: check whether the port speaks TLS (mqtts://) "
            f"or WebSockets (ws://), whether it wants a client certificate or "
            f"FOGBROKER_MQTT_ALPN{will}"
        )
    if isinstance(error, TimeoutError) and not str(error):
        return LinkError(
            f"cannot reach {where}: it did not answer; check whether the port speaks TLS "
            "(mqtts://) or WebSockets (ws://)"
        )
    return LinkError(f"cannot reach {where}: {error}")


def lost(server: MqttServer, error: BaseException) -> LinkError:
    cause = "it closed the connection" if isinstance(error, _HANG_UPS) else error
    return LinkError(f"lost the MQTT server at {server}: {cause}")
