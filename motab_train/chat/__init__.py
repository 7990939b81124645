"""Text and token ids: chat templates, reasoning formats, steps, and crossing vocabularies."""

from motab_train.chat.bridge import Bridge
from motab_train.chat.model import ChatModel, Prompt
from motab_train.chat.steps import StepSplitter
from motab_train.chat.vocabulary import relabel_tokenizer

__all__ = ["Bridge", "ChatModel", "Prompt", "StepSplitter", "relabel_tokenizer"]
