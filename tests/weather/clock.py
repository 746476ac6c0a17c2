"""An event loop whose clock jumps to the next timer."""

import asyncio
import selectors


class _Skipping(selectors.SelectSelector):
    def __init__(self):
        super().__init__()
        self.now = 1000.0

    def select(self, timeout=None):
        assert timeout is not None, "nothing is left to happen"
        self.now += timeout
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


def run(main):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        result = runner.run(main)
        for fault in runner.get_loop().faults:
            raise fault.get("exception") or AssertionError(fault["message"])
    return result
