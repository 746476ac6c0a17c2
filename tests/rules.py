"""Holds the code that decides where a request goes under a ceiling of tuning numbers and branches. `make lint` runs it.

A tuning number is any number in a module-level assignment, and any other literal but 0, 1 and 2. A branch is an `if`, a
conditional expression, a loop, or an operand of `and` or `or` after the first.

A fault in routing usually shows that one of its few rules is wrong. Mend that rule before you add one, and lower the
ceiling whenever the count falls.
"""

import ast
import sys
from pathlib import Path

MOST_NUMBERS = 227
MOST_BRANCHES = 827

_DISPATCHER = Path(__file__).parent.parent / "dispatcher/paceline_dispatcher"
_SOURCES = ("routing/**/*.py", "learning/*.py", "inference/streams.py")
_BRANCHING = (ast.If, ast.IfExp, ast.For, ast.While, ast.comprehension)


def tuning_numbers(module):
    count = 0
    for statement in module.body:
        named = isinstance(statement, ast.Assign | ast.AnnAssign)
        values = [node.value for node in ast.walk(statement) if isinstance(node, ast.Constant)]
        count += sum(type(value) in (int, float) and (named or value not in (0, 1, 2)) for value in values)
    return count


def branches(module):
    nodes = list(ast.walk(module))
    operands = sum(len(node.values) - 1 for node in nodes if isinstance(node, ast.BoolOp))
    return operands + sum(isinstance(node, _BRANCHING) for node in nodes)


def main():
    modules = [ast.parse(path.read_text()) for pattern in _SOURCES for path in _DISPATCHER.glob(pattern)]
    numbers, forks = sum(map(tuning_numbers, modules)), sum(map(branches, modules))
    print(f"Routing has {numbers} tuning numbers of {MOST_NUMBERS} allowed, and {forks} branches of {MOST_BRANCHES}.")
    return numbers > MOST_NUMBERS or forks > MOST_BRANCHES


if __name__ == "__main__":
    sys.exit(main())
