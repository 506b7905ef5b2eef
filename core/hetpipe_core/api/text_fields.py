"""The forms that text fields of a job must have. One pattern serves both pydantic and the CRD."""

import json
import re
from dataclasses import dataclass
from typing import Any

from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema


@dataclass(frozen=True)
class Form:
    """Use it in `Annotated`. The pattern must match the whole text, and mean the same in Python and in RE2."""

    pattern: str
    message: str

    def check(self, text: str) -> str:
        if not re.fullmatch(self.pattern, text):
            raise ValueError(f"{self.message}, not {text[:100]!r}")
        return text

    def cel_rule(self) -> dict[str, str]:
        return {"rule": f"self.matches({json.dumps(f'^({self.pattern})$')})", "message": self.message}

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        metadata = {"pydantic_js_updates": {"x-kubernetes-validations": [self.cel_rule()]}}
        return core_schema.no_info_after_validator_function(self.check, handler(source), metadata=metadata)


_LABEL = "[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_DOTTED = r"[A-Za-z_][A-Za-z0-9_]*(\.[A-Za-z_][A-Za-z0-9_]*)*"
_LETTER = r"[^/\x00-\x1f]"
_NOT_DOT = r"[^./\x00-\x1f]"
_FOLDER = rf"(\.|{_NOT_DOT}{_LETTER}*|\.{_NOT_DOT}{_LETTER}*|\.\.{_LETTER}+)"

OBJECT_NAME = Form(
    rf"{_LABEL}(\.{_LABEL})*", "should be lower-case letters, digits, '-' and '.', and start and end with no sign"
)
FUNCTION = Form(f"{_DOTTED}:{_DOTTED}", "should be module:function, such as my_package.train:task")
IMAGE = Form("[!-~]+", "should be an image name without spaces, such as registry.example/training:1")
PATH_ON_CLAIM = Form(f"{_FOLDER}(/+{_FOLDER})*/*", "should be a path inside the claim, with no leading / and no ..")
_URL_PATH = r"/[^:\x00-\x1f]"
URL = Form(
    rf"[a-z][a-z0-9]*://([^/:\x00-\x20]+(:[0-9]+)?({_URL_PATH}*)?|{_URL_PATH}+)",
    "should be a URL such as s3://bucket/folder, with no password in it",
)
