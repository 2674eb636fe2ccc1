"""`sandrun mcp`, through the SDK's own client."""

import base64
from contextlib import asynccontextmanager

import trio
from mcp import Client, StdioServerParameters

from tests.harness import SANDRUN, gate, until

PNG = b"\x89PNG\r\n\x1a\n\0stand-in"


@asynccontextmanager
async def assistant(service):
    arguments = [*SANDRUN[1:], "mcp", "--server", service.url]
    async with Client(StdioServerParameters(command=SANDRUN[0], args=arguments)) as client:
        yield client


def text_of(result):
    return "\n".join(block.text for block in result.content if block.type == "text")


async def test_code_comes_back_with_its_text_and_images(service):
    code = f"""
print(open('in.txt').read(), input())
open('plot.png', 'wb').write({PNG!r})
open('table.csv', 'w').write('a,b')
open('model.bin', 'wb').write(bytes(5))
"""
    async with assistant(service) as client:
        tools = (await client.list_tools()).tools
        offered = await client.call_tool("list_environments", {})
        given = {"code": code, "files": {"in.txt": "file"}, "stdin": "typed"}
        result = await client.call_tool("run_code", given)
    assert [tool.name for tool in tools] == ["run_code", "list_environments"]
    assert "environment ml-basic: numpy" in text_of(offered)
    assert not result.is_error
    for part in ("stdout:\nfile typed", "table.csv (3 bytes):\na,b", "not shown:\nfile model.bin"):
        assert part in text_of(result)
    [image] = [block for block in result.content if block.type == "image"]
    assert (image.mime_type, base64.b64decode(image.data)) == ("image/png", PNG)


async def test_failures_and_floods_are_told_briefly(service):
    async with assistant(service) as client:
        for arguments, told in [
            ({"code": "print('x' * 10**6); 1 / 0"}, "ZeroDivisionError"),
            ({"code": "int main( {", "language": "c"}, "compiler:\n"),
            ({"code": "", "environment": "ml"}, "no environment ml"),
            ({"code": "while 1: pass", "timeout": 0.2}, "timeout of 0.2 s"),
        ]:
            result = await client.call_tool("run_code", arguments)
            assert result.is_error
            assert told in text_of(result)
            assert len(text_of(result)) < 25_000


async def test_cancelled_call_stops_its_job(service):
    async with assistant(service) as client:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(client.call_tool, "run_code", {"code": gate("assisted")})
            await trio.to_thread.run_sync(until, lambda: service.process_named("assisted"))
            nursery.cancel_scope.cancel()
        await trio.to_thread.run_sync(until, lambda: not service.process_named("assisted"))
