"""A scripted server that speaks OpenAI's API, and a service whose providers it is."""

import json
import tempfile
import threading
from collections import deque
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.accounts.people import SETTINGS
from tests.harness import ADMIN, PATIENCE, Service, until
from tests.modules.host import LOCAL, ModuleHost

KEY = "the-key-of-the-provider"
ROSTER = """
[providers]
scripted = {{ url = "{url}", key = "{key}" }}
spare = {{ url = "{url}" }}
small = {{ url = "{url}", context = 2000 }}
seeing = {{ url = "{url}", takes = ["image", "audio"] }}
priced = {{ url = "{url}", input_price = 10, output_price = 1000 }}

[commands]
shell = {{ command = ["sh", "-c", "{{prompt}}"], env = {{ WORD = "lent" }} }}
piped = {{ command = ["python3", "-"], hosts = ["127.0.0.1:{port}"] }}
"""


def call(name, raw=None, **arguments):
    return {"name": name, "arguments": json.dumps(arguments) if raw is None else raw}


def code(text, **more):
    return call("run_code", code=text, **more)


def quoting(prefix=""):
    """A step that repeats the last message."""
    return lambda request: prefix + request["messages"][-1]["content"]


class Hold:
    """A step that begins to speak, and goes on when it is released."""

    def __init__(self):
        self.reached, self.released = threading.Event(), threading.Event()

    def wait(self):
        assert self.reached.wait(PATIENCE)


class Brain(ThreadingHTTPServer):
    """A step is a text, a call, a list of those, a `Hold`, a status with a body, or a function."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.steps, self.requests, self.holds = deque(), [], []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02]).start()
        return self

    def __exit__(self, *_):
        self.will()
        self.shutdown()
        self.server_close()

    def will(self, *steps):
        for hold in self.holds:
            hold.released.set()
        self.steps, self.requests = deque(steps), []
        self.holds = [step for step in steps if isinstance(step, Hold)]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append(request | {"key": self.headers["Authorization"]})
        step = self.server.steps.popleft() if self.server.steps else quoting()
        step = step(request) if callable(step) else step
        status, body = step if isinstance(step, tuple) else (200, None)
        self.send_response(status)
        self.send_header("Retry-After", "1")
        self.end_headers()
        with suppress(ConnectionError):
            if body is not None:
                self.wfile.write(body.encode())
            else:
                self.stream(step if isinstance(step, list) else [step])

    def stream(self, parts):
        for index, part in enumerate(parts):
            if isinstance(part, Hold):
                self.send(content="Well")
                part.reached.set()
                part.released.wait(PATIENCE)
            elif isinstance(part, str):
                for start in range(0, len(part), 5):
                    self.send(content=part[start : start + 5])
            elif "name" in part:
                pieces = [{"name": part["name"]}]
                pieces += [
                    {"arguments": part["arguments"][at]} for at in (slice(4), slice(4, None))
                ]
                for piece in pieces:
                    self.send(tool_calls=[{"index": index, "id": "same", "function": piece}])
            else:
                self.send(**part)
        usage = {"choices": [], "usage": {"prompt_tokens": 100, "completion_tokens": 10}}
        self.wfile.write(f"data: {json.dumps(usage)}\n\ndata: [DONE]\n\n".encode())

    def send(self, **delta):
        self.wfile.write(f"data: {json.dumps({'choices': [{'delta': delta}]})}\r\n\r\n".encode())

    def log_message(self, *_):
        pass


class AgentHost(ModuleHost):
    @classmethod
    @contextmanager
    def serving(cls, issuer=None, **settings):
        with Brain() as brain, tempfile.NamedTemporaryFile("w") as file:
            file.write(ROSTER.format(url=brain.url, key=KEY, port=brain.server_port))
            file.flush()
            own = {"agents_file": file.name, "rate_limit_tasks": "1000/second"}
            with Service(**SETTINGS | LOCAL | own | settings) as service:
                host = cls(service, issuer)
                host.brain = brain
                yield host
                assert "Traceback" not in service.log

    def bot(self, bot_id, **fields):
        self.service.http.delete(f"/api/v1/bots/{bot_id}", headers=ADMIN)
        return self.admin("POST", "/api/v1/bots", id=bot_id, **fields)["id"]

    def channel(self, bot_id="default", who=ADMIN):
        fields = {"name": "test", "bot_id": bot_id}
        return self.service.http.post("/api/v1/admin/channels", json=fields, headers=who).json()[
            "id"
        ]

    def chat(self, message="Go", who=ADMIN, **fields):
        return self.service.http.post("/chat", json={"message": message} | fields, headers=who)

    @contextmanager
    def streaming(self, message="Go", who=ADMIN, **fields):
        fields = {"message": message} | fields
        with (
            self.service.client() as http,
            http.stream("POST", "/chat/stream", json=fields, headers=who) as got,
        ):
            assert got.status_code == 200, got.read()
            yield (json.loads(line[6:]) for line in got.iter_lines() if line.startswith("data: "))

    def turn(self, *steps, bot="default", **fields):
        """The events of a scripted turn, in a new channel unless one is named."""
        self.brain.will(*steps)
        fields.setdefault("channel_id", self.channel(bot, fields.get("who", ADMIN)))
        with self.streaming(**fields) as events:
            return list(events)

    def submit(self, prompt="Go", who=ADMIN, **fields):
        made = self.service.http.post("/api/tasks", json={"prompt": prompt} | fields, headers=who)
        assert (made.status_code, made.json().get("status")) == (201, "pending"), made.text
        return made.json()["id"]

    def task(self, task_id):
        return self.admin("GET", f"/api/tasks/{task_id}")

    def ended(self, task_id):
        return until(lambda: (task := self.task(task_id))["completedAt"] and task)


def of_type(events, kind, field=None):
    return [each[field] if field else each for each in events if each["type"] == kind]


def first(events, kind):
    return next(each for each in events if each["type"] == kind)
