"""An event loop whose clock jumps to the next timer."""

import asyncio
import functools
import selectors


class _Skipping(selectors.SelectSelector):
    def __init__(self):
        super().__init__()
        self.now = 1000.0
        self.turns = 0

    def select(self, timeout=None):
        assert timeout is not None, "nothing is left to happen"
        self.now += timeout
        self.turns += 1
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """A fault in any callback or task ends the run."""

    def __init__(self):
        self._skipping = _Skipping()
        super().__init__(self._skipping)
        self.faults = []
        self.set_exception_handler(lambda _, context: self.faults.append(context))

    def time(self):
        return self._skipping.now

    @property
    def turns(self):
        """How often it has woken."""
        return self._skipping.turns


def run(main):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        result = runner.run(main)
        for fault in runner.get_loop().faults:
            raise fault.get("exception") or AssertionError(fault["message"])
    return result


def simulated(test):
    """Run an asynchronous test in simulated time."""
    return functools.wraps(test)(lambda **arguments: run(test(**arguments)))
