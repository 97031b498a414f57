"""Real receivers on loopback: asyncssh's SFTP server, moto's S3 server, and an HTTP server.

Each stands behind a line that can be down or stall in mid-upload. `files` gives what a reader would find.
"""

import asyncio
import logging
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PASSWORD = "s3cr3t/p@ss:word"
_BYTES_BEFORE_STALL = 10_000  # past any login, and short of a day of quarter-hours


class Line:
    """Relays TCP to a server's port, which is set as `target`.

    If `replies` is "slow", "silent" or "cut", that happens to each connection after its first `whole_bytes`.
    """

    def __init__(self):
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.port, self.target, self.connections, self._ends = 0, None, 0, []
        self.stalls, self.has_stalled = False, threading.Event()
        self.replies, self.whole_bytes, self.replied_bytes = None, 10_000, 0
        self.up()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    def up(self):
        self._listener = self.call(asyncio.start_server(self._relay, "127.0.0.1", self.port))
        self.port = self._listener.sockets[0].getsockname()[1]

    def down(self):
        """Closes the port, and cuts every connection."""

        async def close():
            self._listener.close()
            while self._ends:
                self._ends.pop().transport.abort()

        self.call(close())

    def close(self):
        async def finish():
            await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

        self.stalls = False
        self.down()
        self.call(finish())
        self._loop.call_soon_threadsafe(self._loop.stop)

    async def _relay(self, reader, writer):
        self.connections += 1
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
        self._ends += [writer, far_writer]
        await asyncio.gather(self._pump(reader, far_writer, _BYTES_BEFORE_STALL), self._reply(far_reader, writer))

    async def _reply(self, reader, writer):
        sent = 0
        with suppress(OSError):
            while (chunk := await reader.read(2048)) and not writer.is_closing():
                sent += len(chunk)
                fault = self.replies if sent > self.whole_bytes else None
                if fault == "cut":
                    break
                if fault == "slow":
                    await asyncio.sleep(0.5)
                if fault == "silent":
                    return  # the connection stays open
                self.replied_bytes += len(chunk)
                writer.write(chunk)
        writer.close()

    async def _pump(self, reader, writer, allowed):
        with suppress(OSError):
            while chunk := await reader.read(2048):
                allowed -= len(chunk)
                while self.stalls and allowed < 0 and not writer.is_closing():
                    self.has_stalled.set()
                    await asyncio.sleep(0.02)
                if writer.is_closing():
                    break
                writer.write(chunk)
        writer.close()


class Sftp:
    """`denies` is called with an operation and its path. `options` are those of asyncssh's server."""

    def __init__(self, folder, **options):
        import asyncssh

        self.line, self.root, self.known_hosts = Line(), folder / "sftp", folder / "known_hosts"
        self.refuses, self.replaces, self.passwords = False, True, []
        self.denies, self.prompt = lambda operation, path: False, None
        self.host_key, self.user_key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
        self.root.mkdir()
        self.trust(self.host_key)
        server = self

        class Login(asyncssh.SSHServer):
            def password_auth_supported(self):
                return True

            def validate_password(self, username, password):
                server.passwords.append(password)
                return (username, password) == ("desk", PASSWORD)

            def kbdint_auth_supported(self):
                return bool(server.prompt)

            def get_kbdint_challenge(self, username, lang, submethods):
                return "", "", "", [(server.prompt, False)]

            def validate_kbdint_response(self, username, responses):
                return self.validate_password(username, *responses)

            def public_key_auth_supported(self):
                return True

            def validate_public_key(self, username, key):
                return key.public_data == server.user_key.public_data

        class Files(asyncssh.SFTPServer):
            def __init__(self, channel):
                super().__init__(channel, chroot=bytes(server.root))

            def write(self, file, offset, data):
                if server.refuses:  # as a full disk does
                    super().write(file, offset, data[:100])
                    raise asyncssh.SFTPFailure("No space left")
                return super().write(file, offset, data)

            def posix_rename(self, old, new):
                if not server.replaces:
                    raise asyncssh.SFTPOpUnsupported("Not supported")
                return super().posix_rename(old, new)

        def guarded(operation, allowed):
            def method(files, path, *more):
                if server.denies(operation, server.root / path.decode().lstrip("/")):
                    raise asyncssh.SFTPPermissionDenied("Permission denied")
                return allowed(files, path, *more)

            return method

        for operation in ("open", "stat", "lstat", "rename", "posix_rename", "remove", "mkdir"):
            setattr(Files, operation, guarded(operation, getattr(Files, operation)))

        async def listen():
            own = {"server_host_keys": [self.host_key], "gss_host": None} | options
            return await asyncssh.listen("127.0.0.1", 0, server_factory=Login, sftp_factory=Files, **own)

        self._server = self.line.call(listen())
        self.line.target = self._server.get_port()
        self.table = (
            f"to = 'sftp://desk:${{DESK_PASSWORD}}@127.0.0.1:{self.line.port}/in/{{site}}/{{date}}.json'\n"
            f"options.known_hosts = '{self.known_hosts}'"
        )

    def trust(self, key):
        self.known_hosts.write_text(f"[127.0.0.1]:{self.line.port} {key.export_public_key().decode()}")

    def put(self, path, content):
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).write_bytes(content)

    def files(self):
        return [path.read_bytes() for path in sorted(self.root.rglob("*.json"))]

    def close(self):
        async def close():
            self._server.close()

        self.line.call(close())
        self.line.close()


class S3:
    def __init__(self, folder):
        import boto3
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        self.line, self.refuses, self.signatures = Line(), False, []
        self.refuses_checksums, self.md5_headers = False, []
        app = create_backend_app("s3")

        def guarded(environ, start_response):
            if environ["REQUEST_METHOD"] == "PUT":
                self.signatures.append(environ.get("HTTP_AUTHORIZATION"))
                self.md5_headers.append(environ.get("HTTP_CONTENT_MD5"))
                if self.refuses_checksums and any("CHECKSUM" in name for name in environ):
                    start_response("400 Bad Request", [("Content-Type", "application/xml")])
                    return [b"<Error><Code>AuthorizationHeaderMalformed</Code><Message>Bad</Message></Error>"]
                if self.refuses:
                    start_response("403 Forbidden", [("Content-Type", "application/xml")])
                    return [f"<Error><Code>AccessDenied</Code><Message>Not with {PASSWORD}</Message></Error>".encode()]
            return app(environ, start_response)

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._server = make_server("127.0.0.1", 0, guarded, threaded=True)
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        self.line.target, name = self._server.port, f"desk-{self.line.port}"
        keys = {"aws_access_key_id": "reader", "aws_secret_access_key": "reader", "region_name": "us-east-1"}
        self._bucket = boto3.resource("s3", endpoint_url=f"http://127.0.0.1:{self._server.port}", **keys).Bucket(name)
        self._bucket.create()
        self.table = (
            f"to = 's3://{name}/in/{{site}}/{{date}}.json'\n"
            f"options = {{ endpoint_url = 'http://127.0.0.1:{self.line.port}', key = 'desk', "
            "secret = '${DESK_PASSWORD}' }"
        )

    def put(self, path, content):
        self._bucket.put_object(Key=path, Body=content)

    def files(self):
        return [each.get()["Body"].read() for each in self._bucket.objects.all()]

    def close(self):
        self.line.close()
        self._server.shutdown()
        self._server.server_close()


class Http:
    """`posts` has each whole request, also those that it refused, as (path, headers, body)."""

    def __init__(self, folder):
        self.line, self.refuses, self.refusal, self.posts, self._taken = Line(), False, 503, [], {}
        self.raw_reply = None  # if set, it is sent as it is, and the connection stays open while `keeps_open`
        self.keeps_open = False
        server = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(length := int(self.headers["Content-Length"]))
                if len(body) < length:
                    return
                server.posts.append((self.path, self.headers, body))
                if not (refuses := server.refuses):
                    server._taken[self.path] = body
                if server.raw_reply:
                    self.wfile.write(server.raw_reply)
                    self.close_connection = not server.keeps_open
                    return
                with suppress(OSError):
                    self.send_response(server.refusal if refuses else 204)
                    self.send_header("Location", "/elsewhere")
                    self.end_headers()

            def log_message(self, *arguments):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        self.line.target = self._server.server_port
        self.table = (
            f"to = 'http://127.0.0.1:{self.line.port}/in/{{site}}?token=${{DESK_PASSWORD}}'\n"
            "options.headers.Authorization = 'Bearer ${DESK_PASSWORD}'"
        )

    def files(self):
        return list(self._taken.values())

    def close(self):
        self.line.close()
        self._server.shutdown()
        self._server.server_close()
