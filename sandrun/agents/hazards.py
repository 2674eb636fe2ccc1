"""Notices text that looks like a secret, so that its writer can be warned."""

import re

_PATTERNS = {
    "private key": r"-----BEGIN [A-Z ]{0,20}PRIVATE KEY-----",
    "sandrun key": r"\b(ask_[0-9a-f]{48}|se-[0-9a-f]{8}-[0-9a-f-]{27})",
    "API key": r"\bsk-[\w-]{20}",
    "AWS access key": r"\b(AKIA|ASIA)[A-Z0-9]{16}\b",
    "GitHub token": r"\b(gh[pousr]_|github_pat_)\w{22}",
    "Slack token": r"\bxox[abprs]-[\w-]{10}",
    "password in a URL": r"://[^\s/:@]{1,100}:[^\s/@]{1,100}@",
}


def secrets_in(text: str) -> list[str]:
    """Their kinds."""
    return [kind for kind, pattern in _PATTERNS.items() if re.search(pattern, text)]
