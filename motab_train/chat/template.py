"""A model's chat template, held to rendering every message that it is given."""

from __future__ import annotations

import datetime
import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jinja2 import TemplateError

from motab_train.errors import UserError

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast

logger = logging.getLogger(__name__)

Message = dict[str, Any]
Variables = Mapping[str, object]
"""What a template is given beside the messages, such as `enable_thinking`."""
History = Sequence[tuple[str, str]]
"""The role and text of each message before the user's last."""


class TemplateRefusal(UserError):
    """The template raised an error."""


class Template:
    def __init__(self, name: str, tokenizer: PreTrainedTokenizerFast, date: datetime.date) -> None:
        self.name = name
        self._tokenizer = tokenizer
        self._date = date
        self.source: str = tokenizer.get_chat_template() if tokenizer.chat_template else ""
        # For each order of roles, whether system messages must go into the user's.
        self._folds: dict[tuple[str, ...], bool] = {}

    def render(
        self, messages: Sequence[Message], variables: Variables, *, prompt: bool = True
    ) -> str:
        """With `prompt`, up to where the assistant begins. Without a template, paragraphs."""
        if not self.source:
            return "\n\n".join(message["content"] for message in messages)
        try:
            return self._tokenizer.apply_chat_template(
                list(messages),
                tokenize=False,
                add_generation_prompt=prompt,
                **{"strftime_now": self._date.strftime, **variables},
            )
        except (TemplateError, TypeError) as error:
            raise TemplateRefusal(
                f"The chat template of {self.name} failed: {error}. Fix the template, or the "
                "variables in format.template_kwargs."
            ) from error

    def messages(self, history: History, message: str, variables: Variables) -> list[Message]:
        """The conversation, in a shape of which the template loses nothing."""
        turns = [*history, ("user", message)]
        roles = tuple(role for role, _ in turns)
        if history and roles not in self._folds:
            self._folds[roles] = self._must_fold(roles, variables)
        return _messages(_fold_system(turns) if self._folds.get(roles) else turns)

    def _must_fold(self, roles: Sequence[str], variables: Variables) -> bool:
        turns = [(role, f"Probe{n}Text") for n, role in enumerate(roles)]

        def fault(shaped: History) -> str | None:
            try:
                text = self.render(_messages(shaped), variables)
            except TemplateRefusal as refusal:
                return f"refuses it ({refusal.__cause__})"
            lost = [role for role, probe in turns if probe not in text]
            return f"drops a message of the role '{lost[0]}'" if lost else None

        if fault(turns) is None:
            return False
        problem = fault(_fold_system(turns))
        if problem:
            raise UserError(
                f"A conversation has the roles {', '.join(roles)}, and the chat template of "
                f"{self.name} {problem}. Change the messages, or use another model."
            )
        if not any(self._folds.values()):
            logger.warning(
                "The chat template of %s has no place for the system message, so it goes at the "
                "start of the user's.",
                self.name,
            )
        return True


def _messages(turns: History) -> list[Message]:
    return [{"role": role, "content": text} for role, text in turns]


def _fold_system(turns: History) -> History:
    """Each system message as a paragraph at the start of the next message of the user's."""
    folded = []
    waiting = ""
    for role, text in turns:
        if role == "system":
            waiting += text + "\n\n"
        elif role == "user":
            folded.append((role, waiting + text))
            waiting = ""
        else:
            folded.append((role, text))
    return folded
