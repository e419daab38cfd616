"""What the command says on stderr. The library names keywords, and the command names flags."""

import re
import sys

from bmnet.errors import BmnetError, ContractionError, CostError
from bmnet.estimate import Estimate, complaint

_OR_AUTO = "so that the method is chosen for you"
_REMEDIES = {
    "boundary": f"Raise --max-bond, or leave out --max-bond and --method, {_OR_AUTO}",
    "importance": f"Raise --max-bond, or leave out --max-bond and --method, {_OR_AUTO}",
    "ais": "Leave out --method and --scheduler, and allow a longer run with --seconds",
}
_AS_FLAGS = [
    (r'(?:method=)?"(auto|exact|enumerate|boundary|importance|ais)"', r"--method \1"),
    (r"max_bond=(\d+)", r"--max-bond \1"),
    (r"max_bond=?", "--max-bond"),
    (r"max_bytes=(\d+)", r"\1 bytes"),
    (r" keep precondition=True,", ""),
]


def tell(kind: str, message: str) -> None:
    if sys.stderr is not None:
        print(f"bmnet: {kind}: {message}", file=sys.stderr)


def of_error(error: BmnetError) -> str:
    message = str(error)
    # The other errors quote paths and file contents, which must stay as they are.
    if isinstance(error, CostError | ContractionError):
        for pattern, flag in _AS_FLAGS:
            message = re.sub(pattern, flag, message)
    return message


def of_estimate(estimate: Estimate, quantity: str) -> str | None:
    """The library's complaint, with its last sentence, the remedy, put in terms of flags."""
    message = complaint(estimate, quantity)
    if message is None:
        return None
    remedy = "Allow more time with --seconds"
    if "tried" not in estimate.details:
        remedy = _REMEDIES.get(estimate.method, remedy)
    return f"{message.rpartition('. ')[0]}. {remedy}."
