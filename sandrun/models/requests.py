"""What callers may ask of llama.cpp, which isn't made for strangers. All else is dropped."""

from typing import Annotated, Any, ClassVar, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from sandrun.documents import check_depth, convert
from sandrun.errors import BadRequestError

Share = Annotated[float, Meta(ge=0, le=1)]
Penalty = Annotated[float, Meta(ge=-2, le=2)]
Tokens = Annotated[int, Meta(ge=1, le=1 << 24)]
Token = Annotated[int, Meta(ge=0, le=1 << 24)]
Word = Annotated[str, Meta(max_length=1000)]
Top = Annotated[int, Meta(ge=0, le=20)]
Object = dict[str, Any]


class Asked(Struct, kw_only=True, omit_defaults=True):
    path: ClassVar[str]
    model: Word | None = None


A = TypeVar("A", bound=Asked)


class StreamOptions(Struct):
    include_usage: bool = False


class Generation(Asked, kw_only=True, omit_defaults=True):
    stream: bool = False
    stream_options: StreamOptions | None = None
    max_tokens: Tokens | None = None
    n: Literal[1] = 1
    temperature: Annotated[float, Meta(ge=0, le=2)] | None = None
    top_p: Share | None = None
    top_k: Annotated[int, Meta(ge=0, le=1000)] | None = None
    min_p: Share | None = None
    presence_penalty: Penalty | None = None
    frequency_penalty: Penalty | None = None
    repeat_penalty: Annotated[float, Meta(gt=0, le=4)] | None = None
    seed: Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)] | None = None
    stop: Word | Annotated[list[Word], Meta(max_length=16)] | None = None
    logit_bias: (
        Annotated[
            dict[
                Annotated[str, Meta(pattern=r"^[0-9]{1,7}$")],
                Annotated[float, Meta(ge=-100, le=100)],
            ],
            Meta(max_length=1024),
        ]
        | None
    ) = None
    response_format: Object | None = None
    json_schema: Object | None = None
    grammar: Annotated[str, Meta(max_length=100_000)] | None = None


class TextPart(Struct):
    type: Literal["text"]
    text: str


class Message(Struct, omit_defaults=True):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[TextPart] | None = None
    name: Word | None = None
    tool_calls: Annotated[list[Object], Meta(max_length=128)] | None = None
    tool_call_id: Word | None = None
    reasoning_content: str | None = None


class Chat(Generation, kw_only=True, omit_defaults=True):
    path: ClassVar[str] = "/v1/chat/completions"
    messages: Annotated[list[Message], Meta(min_length=1, max_length=10_000)]
    max_completion_tokens: Tokens | None = None
    tools: Annotated[list[Object], Meta(max_length=128)] | None = None
    tool_choice: Literal["auto", "none", "required"] | Object | None = None
    parallel_tool_calls: bool | None = None
    logprobs: bool | None = None
    top_logprobs: Top | None = None
    reasoning_effort: Literal["none", "minimal", "low", "medium", "high"] | None = None
    chat_template_kwargs: Annotated[dict[Word, bool | Word], Meta(max_length=16)] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.tool_choice, dict):  # llama.cpp knows only the three words
            wanted = _name_of(self.tool_choice)
            self.tools = [tool for tool in self.tools or () if wanted and _name_of(tool) == wanted]
            self.tool_choice = "required"
            if not self.tools:
                raise ValueError("tool_choice names a function that isn't among the tools")


class Completion(Generation, kw_only=True, omit_defaults=True):
    path: ClassVar[str] = "/v1/completions"
    prompt: str | list[Token | str]
    logprobs: Top | None = None

    def __post_init__(self) -> None:
        # Of several prompts or choices, llama.cpp reports the tokens of one.
        if isinstance(self.prompt, list) and len(self.prompt) > 1 and str in map(type, self.prompt):
            raise ValueError("send one prompt with each request")


class Embedding(Asked, kw_only=True, omit_defaults=True):
    path: ClassVar[str] = "/v1/embeddings"
    input: str | Annotated[list[str | Token | list[Token]], Meta(min_length=1, max_length=100_000)]
    encoding_format: Literal["float", "base64"] = "float"

    def __post_init__(self) -> None:
        if isinstance(self.input, list) and sum(not isinstance(x, int) for x in self.input) > 2048:
            raise ValueError("input has over 2048 texts")


def _name_of(tool: Object) -> object:
    function = tool.get("function")
    return function.get("name") if isinstance(function, dict) else None


def parse(fields: Object, kind: type[A]) -> A:
    known = {k: v for k, v in fields.items() if k in kind.__struct_fields__ and v is not None}
    check_depth(known, "the request")  # llama.cpp would follow it down until its stack ran out
    try:
        return convert(known, kind, "field")
    except BadRequestError as error:
        if error.field and error.field.endswith(".type") and ".content[" in error.field:
            error.message = "the models of this host take only text"
        raise


def for_backend(asked: Asked, **own: object) -> bytes:
    fields = msgspec.to_builtins(asked)
    fields.pop("model", None)
    if "seed" in fields:
        fields["seed"] %= 2**32
    for message in fields.get("messages", ()):
        message.setdefault("content", None if message.get("tool_calls") else "")
    return msgspec.json.encode(fields | own)
