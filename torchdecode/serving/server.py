"""Opens the ports, serves until a signal comes, and then lets the running requests finish."""

import asyncio
import ipaddress
import os
import signal
import socket
from collections.abc import Callable
from contextlib import ExitStack, closing

import uvicorn

from torchdecode.base.errors import ArgumentError, reason, warn
from torchdecode.recognition.config import Config
from torchdecode.serving.limits import KEY_VARIABLE, Limits
from torchdecode.serving.openai_routes import application
from torchdecode.serving.scheduler import Scheduler
from torchdecode.serving.service import Service
from torchdecode.serving.wyoming_events import Connections


def serve(
    config: Config, limits: Limits, host: str, port: int, wyoming_port: int | None, say: Callable[[str], None]
) -> None:
    key = os.environ.get(KEY_VARIABLE) or None
    with ExitStack() as resources:
        http = resources.enter_context(_listening(host, port))  # Before the model, which may be slow to load.
        wyoming = None if wyoming_port is None else resources.enter_context(_listening(host, wyoming_port))
        if not ipaddress.ip_address(http.getsockname()[0]).is_loopback:
            if not key:
                warn(f"anyone who can reach {host} can use this server; set {KEY_VARIABLE} to ask for a key")
            if wyoming:
                warn("the Wyoming protocol has no keys, so its port is open to all who can reach it")
        service = Service(config, limits)
        app = application(service, resources.enter_context(closing(Scheduler())), key)
        server = uvicorn.Server(uvicorn.Config(app, log_level="warning", lifespan="off", ws="none"))
        for name in (signal.SIGINT, signal.SIGTERM):  # Uvicorn sends them again once it has stopped.
            signal.signal(name, server.handle_exit)
        say(
            f"serving {service.name} at http://{_address(http)}/v1"
            + (f" and tcp://{_address(wyoming)}" if wyoming else "")
        )
        asyncio.run(_run(server, http, Connections(service), wyoming))


async def _run(
    server: uvicorn.Server, http: socket.socket, connections: Connections, wyoming: socket.socket | None
) -> None:
    if wyoming is None:
        await server.serve([http])
        return
    listener = await asyncio.start_server(connections.serve, sock=wyoming)
    await server.serve([http])
    listener.close()
    if not server.force_exit:
        await connections.finish()


def _listening(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise ArgumentError(f"cannot listen at port {port} of {host}: {reason(error)}") from None


def _address(listener: socket.socket) -> str:
    host, port, *_ = listener.getsockname()
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
