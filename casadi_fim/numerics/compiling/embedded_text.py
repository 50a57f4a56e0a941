"""Finding users' text that CasADi would copy, unescaped, into the comments of generated C."""

import re

import casadi as ca
import numpy as np

_LONGEST = 1 << 16


def comment_breakers(function: ca.Function) -> list[str]:
    """The argument names and assertion messages, in the functions that this one calls, that would end a comment.

    Only a function's serialised form has them all: two letters for each byte, and each text after its 32-bit length.
    """
    found = []
    for called in function.find_functions():
        letters = np.frombuffer(called.serialize().encode(), np.uint8) - ord("a")
        content = (letters[0::2] + 16 * letters[1::2]).tobytes()
        for run in re.finditer(rb"(?<=\0\0)[^\0]+", content):
            length = int.from_bytes(content[max(run.start() - 4, 0) : run.start()], "little")
            if length <= min(len(run[0]), _LONGEST) and re.search(rb"\*(\\\s*|\?\?/\s*)*/", run[0][:length]):
                found.append(run[0][:length].decode(errors="replace"))
    return found
