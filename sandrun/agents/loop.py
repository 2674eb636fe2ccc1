"""The agent loop: ask the model, do what it calls for, and ask again until it answers."""

import dataclasses
from collections.abc import Callable

import msgspec
import trio
from msgspec.structs import replace

from sandrun.agents import transcript
from sandrun.agents.approvals import Approval, Approvals
from sandrun.agents.bots import Bot
from sandrun.agents.budget import MILLION, SpentError
from sandrun.agents.minds import Mind, Minds
from sandrun.agents.reply import Reply
from sandrun.agents.tools import ARGUMENTS, RESULT_CHARACTERS, Tools
from sandrun.agents.transcript import Call, Message, Object, clip, tokens_in, tokens_of
from sandrun.agents.turn import Turn
from sandrun.documents import check_depth, convert
from sandrun.errors import BadRequestError, ForbiddenError, SandrunError

_DEEPEST = 2
# The size of a prompt is only estimated. If the model finds it too long, less is tried.
_SHARES_OF_THE_CONTEXT = (0.75, 0.45, 0.2)


class Conversation:
    """The messages of one bot in one turn."""

    def __init__(
        self,
        bot: Bot,
        question: Message,
        earlier: list[Message] | None = None,
        keep: Callable[[Message], None] = lambda _: None,
    ) -> None:
        self.bot = bot
        self.question = question
        self.messages = earlier or []
        self.falls_back = False
        self._keep = keep
        self.add(question)

    def add(self, message: Message) -> None:
        self._keep(message)
        self.messages.append(message)


class Loop:
    def __init__(self, minds: Minds, tools: Tools, approvals: Approvals) -> None:
        self._minds = minds
        self._tools = tools
        self._approvals = approvals

    async def answer(self, turn: Turn, talk: Conversation) -> str:
        """Raises SpentError at a limit, or the model's failure. The caller bounds the time."""
        turn = dataclasses.replace(turn, guarded=turn.guarded | set(talk.bot.needs_approval))
        while True:
            turn.budget.take_step()
            talk.add(said := await self._think(turn, talk))
            if not said.calls:
                return said.content
            for call in said.calls:
                talk.add(await self._call(turn, talk.bot, call))

    async def _think(self, turn: Turn, talk: Conversation) -> Message:
        bot, name = talk.bot, talk.bot.model
        if not talk.falls_back:
            try:
                mind = self._minds.find(turn.principal, name)
                name = mind.name
                return await self._ask(turn, talk, mind)
            except SandrunError as error:
                if bot.fallback_model is None or isinstance(error, SpentError):
                    raise
                talk.falls_back = True
                models = {"original_model": name, "fallback_model": bot.fallback_model}
                turn.emit("fallback", **models, reason=str(error))
        return await self._ask(turn, talk, self._minds.find(turn.principal, bot.fallback_model))

    async def _ask(self, turn: Turn, talk: Conversation, mind: Mind) -> Message:
        mind.check_takes(talk.question.media)
        shares = list(_SHARES_OF_THE_CONTEXT)
        while True:
            try:
                return await turn.patiently(lambda: self._ask_once(turn, talk, mind, shares[0]))
            except BadRequestError as error:
                del shares[0]
                if error.code != "context_length_exceeded" or not shares:
                    raise

    async def _ask_once(self, turn: Turn, talk: Conversation, mind: Mind, share: float) -> Message:
        request, size = self._request(talk, mind, share)
        affordable = turn.budget.reply_tokens(size, mind.input_price, mind.output_price)
        room = max(mind.context - size, mind.context // 8)
        request["max_completion_tokens"] = min(affordable, room, talk.bot.max_reply_tokens)
        turn.emit("context_budget", used=size, limit=mind.context)

        def relay(kind: str) -> Callable[[str], None]:
            return lambda text: None if turn.depth else turn.emit(kind, text=text)

        reply = Reply(relay("assistant_text"), relay("thinking_content"))
        try:
            await mind.ask(request, reply)
        finally:
            read, written = reply.tokens(size)
            dollars = (read * mind.input_price + written * mind.output_price) / MILLION
            turn.budget.spend(dollars, read, written)
        if reply.finish_reason == "length" and request["max_completion_tokens"] == affordable:
            turn.budget.reply_tokens(size, mind.input_price, mind.output_price)  # which says why
        return reply.message()

    def _request(self, talk: Conversation, mind: Mind, share: float) -> tuple[Object, int]:
        """Also returns the estimate of its tokens."""
        bot = talk.bot
        tools = [self._tools.describe(name, bot) for name in dict.fromkeys(bot.tools)]
        fixed = tokens_in(bot.system_prompt + msgspec.json.encode(tools).decode())
        shown = transcript.fit(talk.messages, talk.question, int(share * mind.context) - fixed)
        system = [{"role": "system", "content": bot.system_prompt}] * bool(bot.system_prompt)
        request = bot.sampling | {
            "messages": system + transcript.for_model(shown, mind.takes),
            "stream": True,
            "stream_options": {"include_usage": True},
        }
        if tools:
            must = bot.must_use_tool and talk.messages[-1] is talk.question
            request |= {"tools": tools, "tool_choice": "required" if must else "auto"}
        return request, fixed + tokens_of(shown)

    async def _call(self, turn: Turn, bot: Bot, call: Call) -> Message:
        """Whatever is wrong with the call goes back to the model."""
        began, arguments = trio.current_time(), transcript.arguments_of(call)
        try:
            check_depth(arguments or {}, "the call")
        except BadRequestError:
            arguments = None
        turn.emit("tool_start", id=call.id, name=call.name, args=arguments or {})
        try:
            result = await self._use(turn, bot, call, arguments)
        except SpentError:
            raise
        except SandrunError as error:
            result = Message("tool", f"Error: {error}", failed=True)
        result = replace(result, content=clip(result.content, RESULT_CHARACTERS), call_id=call.id)
        turn.emit(
            "tool_result",
            id=call.id,
            name=call.name,
            result=result.content,
            duration_ms=round(1000 * (trio.current_time() - began)),
            failed=result.failed,
            job_id=result.job_id,
            files=result.files,
        )
        return result

    async def _use(self, turn: Turn, bot: Bot, call: Call, arguments: Object | None) -> Message:
        name = next((name for name in bot.tools if name == call.name), None)
        if name is None:
            raise BadRequestError(f"there is no tool {call.name}; use {', '.join(bot.tools)}")
        if arguments is None:
            raise BadRequestError(f"the arguments are no JSON object: {clip(call.arguments, 400)}")
        given = {key: value for key, value in arguments.items() if value is not None}
        asked = convert(given, ARGUMENTS[name], "argument")
        if name in turn.guarded:
            await self._seek_approval(turn, name, given)
        if name not in turn.tools_used:
            turn.tools_used.append(name)
        return await turn.patiently(lambda: self._tools.use(turn, bot, asked, self._delegate))

    async def _seek_approval(self, turn: Turn, name: str, arguments: Object) -> None:
        approval = Approval(turn.principal.owner, turn.workspace.id, name, arguments)
        with self._approvals.open(approval):
            turn.emit("approval_request", request_id=approval.id, tool_name=name, args=arguments)
            await approval.decided.wait()
        turn.emit("approval_resolved", request_id=approval.id, approved=approval.approved)
        if not approval.approved:
            raise ForbiddenError("the user did not approve this call")

    async def _delegate(self, turn: Turn, bot: Bot, question: str) -> str:
        if turn.depth >= _DEEPEST:
            raise BadRequestError("this question has been handed on too often; answer it yourself")
        deeper = dataclasses.replace(turn, depth=turn.depth + 1)
        text = await self.answer(deeper, Conversation(bot, Message("user", question)))
        turn.emit("delegation_post", target_bot=bot.id, text=text)
        return text
