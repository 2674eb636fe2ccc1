import http.client
import json
import statistics
import time
from urllib.parse import urlsplit

from tests.benchmarks.report import against, heading, row
from tests.harness import ADMIN
from tests.models.convert import distilgpt2
from tests.models.host import ENDLESS, ModelHost, direct_llama, readable_folder

TOKENS, LONG_ROUNDS, SHORT_ROUNDS = 256, 15, 101
TEXT = "Tell me, in a few plain sentences, how a sandbox keeps one program away from another. " * 3


def streamer(url):
    """Returns a function that gives the seconds until the first token, and until the last."""

    def stream(number, tokens):
        connection = http.client.HTTPConnection(urlsplit(url).netloc)
        connection.connect()
        # Each prompt begins differently, so that none is in a cache.
        body = json.dumps(
            ENDLESS | {"prompt": f"{number} {TEXT}", "max_tokens": tokens, "stream": True}
        )
        time.sleep(0.1)
        began = time.perf_counter()
        connection.request("POST", "/v1/completions", body.encode(), ADMIN)
        response = connection.getresponse()
        assert response.readline().startswith(b"data: ")
        first = time.perf_counter() - began
        assert f'"completion_tokens":{tokens},'.encode() in response.read()
        return first, time.perf_counter() - began

    return stream


def measure(service, _):
    heading(f"distilgpt2 in llama.cpp, streamed (medians of {SHORT_ROUNDS} and {LONG_ROUNDS})")
    with readable_folder(distilgpt2()) as folder, direct_llama(folder / "distilgpt2.gguf") as url:
        host = ModelHost(service)
        host.add("gpt", folder / "distilgpt2.gguf")
        host.start("gpt")
        contenders = [streamer(url), streamer(service.url)]
        short = [[run(n, 2)[0] for run in contenders] for n in range(SHORT_ROUNDS)]
        long = [[TOKENS / run(n, TOKENS)[1] for run in contenders] for n in range(LONG_ROUNDS)]
        host.stop("gpt")
    theirs, ours = (1000 * statistics.median(each) for each in zip(*short, strict=True))
    row("first token, directly", f"{theirs:.1f} ms")
    row(
        "first token, through sandrun",
        f"{ours:.1f} ms",
        f"{ours / theirs:.2f}x {against(ours / theirs, at_most=1.1)}",
    )
    theirs, ours = map(statistics.median, zip(*long, strict=True))
    row(f"{TOKENS} tokens, directly", f"{theirs:.1f} /s")
    row(
        f"{TOKENS} tokens, through sandrun",
        f"{ours:.1f} /s",
        f"{ours / theirs:.2f}x {against(ours / theirs, at_least=0.97)}",
    )
