"""What a turn or a task has used, and how much more it may."""

import math
from dataclasses import dataclass

from sandrun.errors import SandrunError

MILLION = 1_000_000


class SpentError(SandrunError):
    """A limit has stopped the work. `code` names it."""


@dataclass
class Purse:
    """In dollars."""

    name: str
    code: str
    limit: float
    spent: float = 0

    def check(self) -> None:
        """An empty purse that nothing was taken from still allows what is free."""
        if self.spent and self.spent >= self.limit:
            raise self.refusal()

    def refusal(self) -> SpentError:
        return SpentError(f"{self.name} of ${self.limit:g} is used up", code=self.code)


class Budget:
    """Bots that are asked along the way draw on the same one."""

    def __init__(self, steps: int, tokens: int, *purses: Purse) -> None:
        """The first purse is the work's own. Others may be shared."""
        self.steps = self.input_tokens = self.output_tokens = 0
        self._most_steps = steps
        self._most_tokens = tokens
        self._purses = purses

    @property
    def cost(self) -> float:
        return round(self._purses[0].spent, 9)

    def take_step(self) -> None:
        if self.steps >= self._most_steps:
            message = f"the bot's max_steps of {self._most_steps} are used up"
            raise SpentError(message, code="max_steps")
        self.steps += 1

    def affordable(self, price: float, least: float = 1, ahead: float = 0) -> float:
        """How much of something is left after paying `ahead`. Raises SpentError below `least`."""
        for purse in self._purses:
            purse.check()
        poorest = min(self._purses, key=lambda purse: purse.limit - purse.spent)
        left = poorest.limit - poorest.spent - ahead
        if left < least * price:
            raise poorest.refusal()
        return left / price if price else math.inf

    def reply_tokens(self, prompt_tokens: int, input_price: float, output_price: float) -> int:
        """How long a reply to a prompt of about this size may be."""
        left = self._most_tokens - self.input_tokens - self.output_tokens - prompt_tokens
        if left < 1:
            message = f"the bot's max_tokens of {self._most_tokens} are used up"
            raise SpentError(message, code="max_tokens")
        ahead = prompt_tokens * input_price / MILLION
        return int(min(left, self.affordable(output_price / MILLION, ahead=ahead)))

    def spend(self, dollars: float, input_tokens: int = 0, output_tokens: int = 0) -> None:
        self.input_tokens += input_tokens
        self.output_tokens += output_tokens
        for purse in self._purses:
            purse.spent += dollars
